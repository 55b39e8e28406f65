"""A state's exact way to rest under averaged rounds, by Arnoldi's method.

With Φ the channel and δ = Φρ₀ - ρ₀, the state after t rounds is ρ₀ + Σ_{s<t} Φˢδ. In the Krylov space of δ, Φ is a
small matrix H, and that sum is (1 - Hᵗ)(1 - H)⁻¹δ. No part of δ is conserved, so this holds for a trapped state too.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bath.averaged_round import AveragedRound
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import ExactEvolution, record_moments
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.system import mixture

# The most that a round of the true channel may differ from one in the Krylov space, in the Frobenius norm.
_RESIDUAL = 1e-10
# What decays by less than this in a round counts as conserved.
_SLOWEST_RATE = 1e-9
_MOST_VECTORS, _DOUBLINGS = 1000, 30


class RoundEvolution(ExactEvolution):
    """The state after a number of rounds, and between whole rounds a straight line.

    Args:
        gibbs_energy: The energy from which errors are counted.
        center: C, from which the record's moments are counted.
        start: A state vector or a density matrix. The default is maximally mixed.

    Attributes:
        settled_energy: The energy at rest.
        resting_rate: The events in a round, at rest.
    """

    @single_thread
    def __init__(
        self,
        channel: AveragedRound,
        hamiltonian: Operators,
        gibbs_energy: float,
        center: float,
        start: ArrayLike | None,
    ) -> None:
        self._unit, self._gibbs_energy, self._frequencies, size = (
            1.0,
            gibbs_energy,
            channel.frequencies,
            len(hamiltonian),
        )
        state: Operators = np.eye(size, dtype=complex) / size
        if start is not None:
            weights, vectors = mixture(start, size)
            state = vectors.T * weights @ vectors.conj()
        self._basis, self._doublings, self._way = _krylov(channel, state)
        self._rest = _packed(state) + self._way @ self._basis
        self._probes = np.array([_packed(effect) for effect in channel.effects])
        omega = self._frequencies.omega
        record = self._frequencies.probabilities[:, None] * self._frequencies.flips(omega)
        moments = np.array([np.ones(len(omega)), omega - center, (omega - center) ** 3, omega]) @ record
        operators = np.vstack([_packed(hamiltonian), moments @ self._probes])
        # The energy, the events in the next round, their two moments, and the current.
        self._at_rest, self._on_basis = operators @ self._rest, operators @ self._basis.T
        self.settled_energy, self.resting_rate = self._at_rest[:2].tolist()
        if not self.resting_rate > _RESIDUAL:
            raise InvalidInputError("the sampler makes no transitions at rest, so it has no record", field="strength")
        self.marginal_covariance = record_moments(omega, record @ (self._probes @ self._rest), center)[1]

    def state(self, time: float) -> NDArray[np.complex128]:
        return _unpacked(self._rest - self._left(time) @ self._basis)

    def current(self, time: float) -> float:
        """The mean sum of ω in the next round."""
        return float(self._means(time)[4])

    def resting_record(self, omega: Values) -> Values:
        """The record's density at rest. With one splitting, the probabilities of the law's own values."""
        law = self._frequencies
        drawn = law.density(omega) if law.is_continuous else law.probabilities
        return np.asarray(drawn * (law.flips(omega) @ (self._probes @ self._rest)) / self.resting_rate)

    def settling_time(self, energy_error: float) -> int | None:
        """The rounds from which on the energy stays within this of the settled energy. None if it never does."""
        # Every round at first, and then steps of 2%, as far as the doublings go.
        times = np.unique(np.geomspace(1, 2**_DOUBLINGS, 35 * _DOUBLINGS).round()).tolist()

        def is_outside(time: float) -> bool:
            return bool(abs(self._means(time)[0] - self.settled_energy) > energy_error)

        outside, inside = -1.0, 0.0
        for time, following in zip([0.0, *times], [*times, math.inf], strict=True):
            if is_outside(time):
                outside, inside = time, following
            elif np.linalg.norm(self._left(time)) * np.linalg.norm(self._on_basis[0]) < energy_error / 100:
                break
        while math.inf > inside > outside + 1:
            middle = (outside + inside) // 2
            outside, inside = (middle, inside) if is_outside(middle) else (outside, middle)
        return int(inside) if inside < math.inf else None

    def _readings(self, time: float) -> Values:
        # A round's events come from the state before it.
        return np.array([self._means(time)[0] - self._gibbs_energy, *self._means(max(time - 0.5, 0))[1:4]])

    def _means(self, time: float) -> Values:
        return np.asarray(self._at_rest - self._on_basis @ self._left(time))

    def _left(self, time: float) -> Values:
        """The state at rest less the state at a time, in the Krylov basis."""
        if not 0 <= time < math.inf:
            raise InvalidInputError(f"time is {time}; it must be a finite number, 0 or more", field="time")
        rounds, part = divmod(min(time, 2**_DOUBLINGS - 1), 1)
        left = self._way
        for bit, doubling in enumerate(self._doublings):
            if int(rounds) >> bit & 1:
                left = doubling @ left
        return np.asarray(left + part * (self._doublings[0] @ left - left))


def _krylov(channel: AveragedRound, start: Operators) -> tuple[Values, list[Values], Values]:
    """An orthonormal basis as rows, H to the powers 1, 2, 4, ..., and the whole way to rest in that basis."""
    change = _packed(channel(start) - start)
    if (length := np.linalg.norm(change)) < _RESIDUAL:
        return np.zeros((1, start.size)), [np.zeros((1, 1))], np.zeros(1)
    most = min(_MOST_VECTORS, start.size)
    basis, small = np.zeros((most + 1, start.size)), np.zeros((most + 1, most))
    basis[0], next_check = change / length, 4
    for count in range(1, most + 1):
        vector = _packed(channel(_unpacked(basis[count - 1])))
        for _ in range(2):
            overlaps = basis[:count] @ vector
            vector -= overlaps @ basis[:count]
            small[:count, count - 1] += overlaps
        small[count, count - 1] = leak = np.linalg.norm(vector)
        if count in (next_check, most) or leak < _RESIDUAL:
            next_check, doublings = count + max(4, count // 8), [small[:count, :count]]
            way = _way_to_rest(doublings[0], length * np.eye(count)[0])
            # In too small a space, H can have an eigenvalue beyond 1. Its powers then overflow, and fail the test.
            with np.errstate(over="ignore", invalid="ignore"):
                for _ in range(_DOUBLINGS - 1):
                    doublings.append(doublings[-1] @ doublings[-1])
                residuals = leak * np.abs([way[-1], *(power[-1] @ way for power in doublings)])
            if (residuals < _RESIDUAL).all():
                return basis[:count], doublings, way
        if not leak:
            break
        basis[count] = vector / leak
    raise InvalidInputError(
        f"these rounds damp the state too slowly to be followed with {most:,} applications of their channel; raise "
        "--strength, or take fewer spins",
        field="strength",
    )


def _way_to_rest(small: Values, change: Values) -> Values:
    """(1 - H)⁻¹δ, with no part along a state that H keeps. Rounding brings such states into a long Krylov space."""
    decay = np.eye(len(small)) - small
    way = np.linalg.lstsq(decay, change, rcond=_RESIDUAL)[0]
    # The resolvent at a tiny rate is the long-time average. Its cube leaves next to nothing of a part that decays.
    kept = np.linalg.matrix_power(np.linalg.inv(np.eye(len(small)) + decay / _SLOWEST_RATE), 3)
    for _ in range(2):
        way = way - kept @ way
    return np.asarray(way)


def _packed(hermitian: Operators) -> Values:
    """A Hermitian matrix as a real vector. Tr(AB) is then the dot product."""
    return np.asarray((hermitian.real + hermitian.imag).ravel())


def _unpacked(vector: Values) -> NDArray[np.complex128]:
    square = vector.reshape(math.isqrt(len(vector)), -1)
    return np.asarray((square + square.T + 1j * (square - square.T)) / 2)
