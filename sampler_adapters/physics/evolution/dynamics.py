"""A sampler's exact dynamics: its floor, the interface that the studies use, and one step as a channel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lu_factor, lu_solve
from scipy.special import softmax

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.system import mixture

# In units of the time between transitions. Rounding in the generator, of 1e-13, would show much beyond this.
LONGEST = 1e8


class Floor(NamedTuple):
    """What a sampler's own stationary state looks like. A tolerance below `distance` is never reached.

    Attributes:
        distance: From the stationary record's moments to the target, in the metric of that record's covariance.
        energy_error: The stationary energy less the Gibbs energy.
        acceptance_rate: The events per step in the stationary state.
    """

    distance: float
    energy_error: float
    acceptance_rate: float

    @property
    def phrase(self) -> str:
        return f"distance {self.distance:.2g}, stationary energy error {self.energy_error:+.2g}"


def stationary_state(change: NDArray[np.inexact[Any]]) -> NDArray[np.complex128]:
    """The state ρ that a generator, or a channel less the identity, maps to 0. It acts on `ρ.ravel()`.

    Where there are several, it is the one that the maximally mixed state relaxes to.
    """
    dimension = math.isqrt(len(change))
    # The resolvent at a tiny rate is the long-time average. Applying it twice squares what is left of the transient.
    rate = 1e-9 * np.abs(change).max() or 1.0
    factors = lu_factor(np.eye(len(change)) - change / rate)
    state = lu_solve(factors, lu_solve(factors, np.eye(dimension, dtype=complex).ravel())).reshape(dimension, -1)
    return np.asarray((state + state.conj().T) / (2 * state.trace().real), complex)


def record_moments(
    omega: NDArray[np.float64], weights: NDArray[np.float64], center: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean of Y - θ* and the covariance of Y, for a record with these relative weights."""
    y = np.array([omega - center, (omega - center) ** 3])
    return y @ weights / weights.sum(), np.cov(y, aweights=np.maximum(weights, 0), ddof=0)


def record_distance(displacement: NDArray[np.float64], covariance: NDArray[np.float64]) -> float:
    """√(dᵀ Λ⁻¹ d) for the displacement d and the covariance Λ, leaving out a direction that has no variance."""
    scale = np.sqrt(covariance.diagonal())
    if not scale.all():
        return math.inf if displacement.any() else 0.0
    standard = displacement / scale
    return math.sqrt(standard @ np.linalg.pinv(covariance / np.outer(scale, scale), 1e-10, hermitian=True) @ standard)


class ExactEvolution(ABC):
    """A state's way to rest, and what the monitor would see of it."""

    marginal_covariance: Values
    # The least time between transitions.
    _unit: float

    @abstractmethod
    def state(self, time: float) -> NDArray[np.complex128]:
        """ρ(t), in the computational basis."""

    @abstractmethod
    def _readings(self, time: float) -> Values:
        """The energy error, the rate of transitions, and that rate times the first and the third moment of u."""

    @property
    def _is_exhausted(self) -> bool:
        return False

    def energy_error(self, time: float) -> float:
        """The energy less the Gibbs energy, with its sign."""
        return float(self._readings(time)[0])

    def transition_rate(self, time: float) -> float:
        """Transitions per unit of Lindblad time."""
        return float(self._readings(time)[1])

    def displacement(self, time: float, until: float | None = None) -> Values:
        """θ - θ* of the record at a time, or of all that is pooled from then `until` a later one."""
        if until is None:
            readings = self._readings(time)
        else:
            nodes, weights = np.polynomial.legendre.leggauss(12)
            readings = weights @ np.array([self._readings(time + (until - time) * (1 + x) / 2) for x in nodes])
        return np.asarray(readings[2:] / readings[1]) if readings[1] > 0 else np.zeros(2)

    def distance(self, time: float, until: float | None = None) -> float:
        """D_Λ, the length of `displacement`. An ensemble's rung at depth t has `distance(t / 2, t)`."""
        return record_distance(self.displacement(time, until), self.marginal_covariance)

    def relaxation_time(self, energy_error: float = 1e-3) -> float | None:
        """O, the first time at which the energy is within this of the Gibbs energy. None if it never is."""
        if not energy_error > 0:
            raise InvalidInputError(f"energy_error is {energy_error}; it must be positive", field="energy_error")
        first = self.energy_error(0)
        if abs(first) <= energy_error:
            return 0.0

        def excess(time: float) -> float:
            """Signed, so that a step across the whole band is not missed."""
            return math.copysign(1, first) * self.energy_error(time) - energy_error

        earlier, later = 0.0, self._unit / 16
        while excess(later) > 0:
            if later > LONGEST * self._unit or self._is_exhausted:
                return None
            earlier, later = later, 1.1 * later
        return float(scipy.optimize.brentq(excess, earlier, later, rtol=1e-10, xtol=1e-10 * later))


@dataclass(frozen=True, kw_only=True)
class ExactModel:
    """A sampler's ideal dynamics. Its state at rest is the Gibbs state, but for the sampler's floor.

    Attributes:
        settings: The fields of `RunConfig` that it fixes.
        energies: The eigenvalues of H, rising.
        state_at_rest: The stationary state, in the computational basis.
        transition_rate: Transitions per unit of time, at rest.
        marginal_covariance: Λ*, the covariance of the record at rest.
        least_wait: The least time between transitions.
        evolve: Gives the evolution from a start, with errors counted from the state at rest.
    """

    settings: dict[str, Any]
    energies: Values
    state_at_rest: Operators
    transition_rate: float
    marginal_covariance: Values
    least_wait: float
    evolve: Callable[[ArrayLike | None], ExactEvolution]


@dataclass(frozen=True, kw_only=True, eq=False)
class StepChannel:
    """A step, averaged over its outcomes and its draws.

    Attributes:
        change: The channel less the identity, as a matrix that acts on `ρ.ravel()`.
        hamiltonian: H, in the same basis.
        beta: The inverse temperature that the sampler aims at.
        offsets: The values of omega - C that a step can report.
        record: The probability of each offset, in a step from a state.
        basis: The basis vectors as columns, or None for the computational basis.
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
        """How far the stationary state is from equilibrium."""
        weights = self.record(self.stationary)
        has_record = weights.sum() > 0
        distance = record_distance(*record_moments(self.offsets, weights, 0.0)) if has_record else math.inf
        return Floor(distance, self.energy(self.stationary) - self.gibbs_energy, float(weights.sum()))

    def energy(self, state: Operators) -> float:
        return float(np.vdot(self.hamiltonian, state).real)

    def model(self, settings: dict[str, Any]) -> ExactModel:
        """The channel's dynamics, with a step as the unit of time."""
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

    def __init__(self, channel: StepChannel, start: ArrayLike | None, *, from_rest: bool = False) -> None:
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
