"""How near a sampler can come to equilibrium."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lu_factor, lu_solve


class Floor(NamedTuple):
    """What a sampler's own stationary state looks like. A tolerance below `distance` is never reached.

    Attributes:
        distance: From its record's moments to the target, in the metric of that record's covariance.
        energy_error: Its energy less the Gibbs energy.
        acceptance_rate: Its events per step.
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
    """In the metric of a covariance, leaving out a direction that has no variance."""
    scale = np.sqrt(covariance.diagonal())
    if not scale.all():
        return math.inf if displacement.any() else 0.0
    standard = displacement / scale
    return math.sqrt(standard @ np.linalg.pinv(covariance / np.outer(scale, scale), 1e-10, hermitian=True) @ standard)
