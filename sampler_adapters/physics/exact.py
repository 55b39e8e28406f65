"""What the exact studies need to know of a sampler, whether it is a Lindbladian or a channel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators, Values
from sampler_adapters.physics.floor import record_distance

# In units of the time between transitions. Rounding in the generator, of 1e-13, would show much beyond this.
LONGEST = 1e8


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
        return float(brentq(excess, earlier, later, rtol=1e-10, xtol=1e-10 * later))


@dataclass(frozen=True, kw_only=True)
class ExactModel:
    """A sampler's ideal dynamics. Its state at rest is the Gibbs state, but for the sampler's floor.

    Attributes:
        settings: The fields of `RunConfig` that it fixes.
        energies: The eigenvalues of H, rising.
        state_at_rest: In the computational basis.
        transition_rate: At rest, per unit of time.
        marginal_covariance: Λ*, that of the record at rest.
        least_wait: The least time between transitions.
        evolve: From a start, with its errors counted from the state at rest.
    """

    settings: dict[str, Any]
    energies: Values
    state_at_rest: Operators
    transition_rate: float
    marginal_covariance: Values
    least_wait: float
    evolve: Callable[[ArrayLike | None], ExactEvolution]
