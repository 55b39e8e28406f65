"""The sampler's rate γ(ω), as the readings need it: its logarithm, and that logarithm's slope."""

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


def metropolis_rate(beta: float, center: float) -> LogRate:
    return LogRate(partial(_metropolis_log, beta, center), partial(_metropolis_slope, beta, center))


def gaussian_rate(beta: float, center: float, width: float) -> LogRate:
    peak = center - beta * width * width / 2
    return LogRate(partial(_gaussian_log, peak, width), partial(_gaussian_slope, peak, width))


@lru_cache(maxsize=64)
def tabulated_rate(table: tuple[tuple[float, float], ...]) -> LogRate:
    """Straight between the points, and beyond them with the slope of the last piece, but never rising outwards."""
    points, gamma = np.array(table).T
    logs = np.log(np.maximum(gamma / gamma.max(), np.exp(_LOG_ZERO)))
    inner = np.diff(logs) / np.diff(points)
    slopes = np.concatenate([[max(inner[0], 0)], inner, [min(inner[-1], 0)]])
    return LogRate(partial(_tabulated_log, points, logs, slopes), partial(_tabulated_slope, points, slopes))


# These are not closures, so that a rule which holds them can be pickled.
def _metropolis_log(beta: float, center: float, omega: Values) -> Values:
    return -beta * np.maximum(omega - center, 0)


def _metropolis_slope(beta: float, center: float, omega: Values) -> Values:
    return np.where(omega > center, -beta, 0.0)


def _gaussian_log(peak: float, width: float, omega: Values) -> Values:
    return (omega - peak) ** 2 * (-0.5 / width**2)


def _gaussian_slope(peak: float, width: float, omega: Values) -> Values:
    return (peak - omega) / width**2


def _tabulated_log(points: Values, logs: Values, slopes: Values, omega: Values) -> Values:
    beyond = slopes[0] * np.minimum(omega - points[0], 0) + slopes[-1] * np.maximum(omega - points[-1], 0)
    return np.asarray(np.interp(omega, points, logs) + beyond)


def _tabulated_slope(points: Values, slopes: Values, omega: Values) -> Values:
    return slopes[points.searchsorted(omega)]
