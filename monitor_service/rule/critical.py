"""Critical values: how many standard errors a confidence region spans."""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy.special import lambertw, stdtrit

from monitor_service.rule.config import RunConfig

# Far too early, a time-uniform region is astronomically wide. This keeps it a finite number.
_LARGEST_EXPONENT = 50.0


class Critical(NamedTuple):
    """Squared multiples of a standard error: for an interval, for an ellipse, and for a side of the box."""

    line: float
    ellipse: float
    box: float


def critical_values(config: RunConfig, batches: int, window: float) -> Critical:
    if not config.time_uniform:
        return _pointwise(config.alpha, batches)
    # The normal-mixture boundary in two dimensions, c_M = (1 + ρ/M)(2 ln(1 + M/ρ) + 2 ln(1/α)). The finite-batch
    # correction is the map that takes the χ² value to Hotelling's. A line and a box take the ellipse's shadow.
    ratio = max(window / tuned_window(config) * _tightest_ratio(config.alpha), 1e-300)
    boundary = (1 + 1 / ratio) * 2 * (math.log1p(ratio) - math.log(config.alpha))
    value = (batches - 1) * math.expm1(min(boundary / (batches - 2), _LARGEST_EXPONENT))
    return Critical(value, value, value)


def tuned_window(config: RunConfig) -> float:
    """M*, where a time-uniform region is tightest. By default, about where independent events on target stop."""
    return config.time_uniform_events or max(20 / config.tolerance / config.tolerance, 1.0)


@lru_cache(maxsize=4096)
def _pointwise(alpha: float, batches: int) -> Critical:
    degrees = batches - 1
    return Critical(
        float(stdtrit(degrees, alpha / 2)) ** 2,
        degrees * math.expm1(-2 * math.log(alpha) / (batches - 2)),
        float(stdtrit(degrees, alpha / 4)) ** 2,
    )


@lru_cache(maxsize=64)
def _tightest_ratio(alpha: float) -> float:
    """The x = M/ρ that minimises c_M, which solves x - ln(1 + x) = ln(1/α). It is 4.744 at α = 0.05."""
    return float(-lambertw(-alpha / math.e, -1).real - 1)
