"""The formulas of the rate γ, for the monitor and for the samplers. Throughout, u = ω - C."""

import math
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

# Stands for ln 0, and is about the least that a double's logarithm can be.
_LOG_ZERO = -700.0


class LogRate(NamedTuple):
    """ln γ and d ln γ / dω, for arrays of ω. A constant factor in γ does not matter."""

    log: Callable[[Values], Values]
    slope: Callable[[Values], Values]

    def frozen_variance(self, center: float, resolution: float) -> float:
        """The mean of (ω - C)² under γ(ω) Normal(ω; 0, σ_E²), the record of a sampler that exchanges no energy."""
        if not resolution:
            return sys.float_info.min
        offsets = np.linspace(-10, 10, 4001) * resolution
        logs = self.log(center + offsets) - ((center + offsets) / resolution) ** 2 / 2
        return max(float(np.average(offsets**2, weights=np.exp(logs - logs.max()))), sys.float_info.min)


def log_metropolis(u: Values, beta: float) -> Values:
    """ln γ = -β max(u, 0), the paper's Eq. (7)."""
    return -beta * np.maximum(u, 0)


def log_gaussian(u: Values, beta: float, width: float) -> Values:
    """ln γ = -(u/σ_γ + βσ_γ/2)² / 2, the paper's Eq. (8), with the peak where detailed balance needs it."""
    return -(_from_peak(u, beta, width) ** 2) / 2


def metropolis_frozen_variance(beta: float, resolution: float) -> float:
    """`LogRate.frozen_variance` in closed form. The density is exp(-z²/2 - a|z|), with z = u/σ_E and a = βσ_E/2."""
    # A client loads this module, and should not wait for SciPy.
    from scipy.special import erfcx

    a = beta * resolution / 2
    # Past a = 1000 the closed form loses its digits.
    ratio = 2 / (a * a) if a > 1000 else 1 + a * a - a * math.sqrt(2 / math.pi) / float(erfcx(a / 2**0.5))
    return resolution**2 * ratio


def gaussian_frozen_variance(width: float, resolution: float) -> float:
    """`LogRate.frozen_variance` in closed form: σ_E² / (1 + σ_E²/σ_γ²)."""
    return resolution**2 / (1 + resolution**2 / width**2)


def metropolis_rate(beta: float, center: float) -> LogRate:
    return _about(center, partial(log_metropolis, beta=beta), partial(_metropolis_slope, beta))


def gaussian_rate(beta: float, center: float, width: float) -> LogRate:
    return _about(center, partial(log_gaussian, beta=beta, width=width), partial(_gaussian_slope, beta, width))


@lru_cache(maxsize=64)
def tabulated_rate(table: tuple[tuple[float, float], ...]) -> LogRate:
    """Straight between the points, and beyond them with the slope of the last piece, but never rising outwards."""
    points, gamma = np.array(table).T
    logs = np.log(np.maximum(gamma / gamma.max(), np.exp(_LOG_ZERO)))
    inner = np.diff(logs) / np.diff(points)
    slopes = np.concatenate([[max(inner[0], 0)], inner, [min(inner[-1], 0)]])
    return LogRate(partial(_tabulated_log, points, logs, slopes), partial(_tabulated_slope, points, slopes))


def _about(center: float, log: Callable[[Values], Values], slope: Callable[[Values], Values]) -> LogRate:
    """Functions of ω, from functions of u."""
    return LogRate(partial(_at_omega, log, center), partial(_at_omega, slope, center))


# These are not closures, so that a rule which holds them can be pickled.
def _at_omega(function: Callable[[Values], Values], center: float, omega: Values) -> Values:
    return function(omega - center)


def _metropolis_slope(beta: float, u: Values) -> Values:
    return np.where(u > 0, -beta, 0.0)


def _gaussian_slope(beta: float, width: float, u: Values) -> Values:
    return -_from_peak(u, beta, width) / width


def _from_peak(u: Values, beta: float, width: float) -> Values:
    """The distance from the Gaussian rate's peak, u = -βσ_γ²/2, in units of σ_γ."""
    return u / width + beta * width / 2


def _tabulated_log(points: Values, logs: Values, slopes: Values, omega: Values) -> Values:
    beyond = slopes[0] * np.minimum(omega - points[0], 0) + slopes[-1] * np.maximum(omega - points[-1], 0)
    return np.asarray(np.interp(omega, points, logs) + beyond)


def _tabulated_slope(points: Values, slopes: Values, omega: Values) -> Values:
    return slopes[points.searchsorted(omega)]
