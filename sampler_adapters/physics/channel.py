"""One step of a sampler as an exact channel: its floor, and its evolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators, Values
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.exact import ExactEvolution, ExactModel
from sampler_adapters.physics.floor import Floor, record_distance, record_moments, stationary_state
from sampler_adapters.physics.states import mixture


@dataclass(frozen=True, kw_only=True, eq=False)
class Channel:
    """A step, averaged over its outcomes and its draws.

    Attributes:
        change: The channel less the identity, as a matrix that acts on `ρ.ravel()`.
        hamiltonian: H, in the same basis.
        beta: The inverse temperature that it aims at.
        offsets: The values of omega - C that it can report.
        record: The probability of each of those, in a step from a state.
        basis: Its basis vectors as columns, unless it is in the computational basis.
    """

    change: Operators
    hamiltonian: Operators
    beta: float
    offsets: Values
    record: Callable[[Operators], Values]
    basis: Operators | None = None

    @cached_property
    def energies(self) -> Values:
        return np.asarray(np.linalg.eigvalsh(self.hamiltonian), float)

    @cached_property
    def gibbs_energy(self) -> float:
        return float(softmax(-self.beta * (self.energies - self.energies[0])) @ self.energies)

    @cached_property
    def stationary(self) -> Operators:
        return stationary_state(self.change)

    @single_thread
    def floor(self) -> Floor:
        """How far its stationary state is from equilibrium."""
        weights = self.record(self.stationary)
        has_record = weights.sum() > 0
        distance = record_distance(*record_moments(self.offsets, weights, 0.0)) if has_record else math.inf
        return Floor(distance, self.energy(self.stationary) - self.gibbs_energy, float(weights.sum()))

    def energy(self, state: Operators) -> float:
        return float(np.vdot(self.hamiltonian, state).real)

    def model(self, settings: dict[str, Any]) -> ExactModel:
        """With a step as the unit of time."""
        evolution = ChannelEvolution(self, None)
        return ExactModel(
            settings=settings,
            energies=self.energies,
            state_at_rest=self.computational(self.stationary),
            transition_rate=float(self.record(self.stationary).sum()),
            marginal_covariance=evolution.marginal_covariance,
            least_wait=1.0,
            evolve=partial(ChannelEvolution, self, from_rest=True),
        )

    def computational(self, state: Operators) -> NDArray[np.complex128]:
        return np.asarray(state if self.basis is None else self.basis @ state @ self.basis.conj().T, complex)


class ChannelEvolution(ExactEvolution):
    """The state after a number of steps, and between whole steps a straight line.

    Args:
        start: A state vector or a density matrix, in the computational basis. The default is maximally mixed.
        from_rest: Count errors from the stationary state, so that they leave the floor out.
    """

    def __init__(self, channel: Channel, start: ArrayLike | None, *, from_rest: bool = False) -> None:
        self._channel, self._unit = channel, 1.0
        dimension = len(channel.hamiltonian)
        self._start: Operators = np.eye(dimension, dtype=complex) / dimension
        if start is not None:
            weights, vectors = mixture(start, dimension)
            vectors = vectors if channel.basis is None else vectors @ channel.basis.conj()
            self._start = vectors.T * weights @ vectors.conj()
        self._doublings: list[Operators] = [np.eye(dimension**2) + channel.change]
        resting = channel.record(channel.stationary)
        if not resting.sum() > 0:
            raise InvalidInputError("the sampler makes no transitions at rest, so it has no record", field="beta")
        displacement, self.marginal_covariance = record_moments(channel.offsets, resting, 0.0)
        self._zero_energy = channel.energy(channel.stationary) if from_rest else channel.gibbs_energy
        self._zero_displacement = displacement * from_rest

    def state(self, time: float) -> NDArray[np.complex128]:
        return self._channel.computational(self._state(time))

    def _readings(self, time: float) -> Values:
        # A step's events come from the state before it.
        weights, offsets = self._channel.record(self._state(max(time - 0.5, 0))), self._channel.offsets
        moments = np.array([offsets, offsets**3]) @ weights - self._zero_displacement * weights.sum()
        return np.array([self._channel.energy(self._state(time)) - self._zero_energy, weights.sum(), *moments])

    @single_thread
    def _state(self, time: float) -> Operators:
        if not 0 <= time < math.inf:
            raise InvalidInputError(f"time is {time}; it must be a finite number, 0 or more", field="time")
        steps, part = divmod(time, 1)
        state = self._start.ravel()
        for bit in range(int(steps).bit_length()):
            if bit == len(self._doublings):
                self._doublings.append(self._doublings[-1] @ self._doublings[-1])
            if int(steps) >> bit & 1:
                state = self._doublings[bit] @ state
        return np.asarray((state + part * (self._channel.change @ state)).reshape(self._start.shape))
