"""From a mean and its covariances to a checkpoint: the confidence regions, and the three rules on them."""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy.special import lambertw, stdtrit

from monitor_service.model.config import Matrix, RunConfig, Vector
from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.geometry import Spread, radii

# A spread this far below |omega| is rounding noise, not variance.
_RESOLUTION = 1e-15
# Fourth powers of the radii must not overflow.
_LARGEST_RADIUS = 1e70


class Estimate(NamedTuple):
    """What a rule has measured of Y = (u, u³), the paper's Eq. (16). `Checkpoint` describes most of the fields."""

    events: int
    step: int | None
    batches: int
    batch_size: int
    window: int
    displacement: Vector
    long_run_covariance: Matrix
    window_covariance: Matrix
    marginal_covariance: Matrix
    groups: int | None = None


def assess(config: RunConfig, estimate: Estimate) -> Checkpoint:
    """Build the regions about an estimate and apply the configured rule.

    The paper's Eq. (20) is the confidence ellipsoid, Eq. (21) the tolerance ellipsoid, and Eq. (22) the box rule.
    """
    events, step, batches, batch_size, window, displacement, long_run, window_covariance, marginal, groups = estimate
    mean = (config.target_center + displacement[0], displacement[1])
    line_critical, critical, box_critical = critical_values(config, batches, window)
    half_widths = (math.sqrt(box_critical / window * long_run[0][0]), math.sqrt(box_critical / window * long_run[1][1]))
    scale, long_run_spread, window_spread = Spread.of(marginal), Spread.of(long_run), Spread.of(window_covariance)

    distance = inner = outer = mess = volume = None
    dimensions, floored = 0, False
    if scale is not None and scale.first > _RESOLUTION * abs(mean[0]):
        point, ((xx, xy), (_, yy)) = scale.whiten(displacement, long_run)
        # The least eigenvalue makes 1 the width of a direction without variance: less than that is no displacement.
        if config.guards and scale.singular and abs(point[1]) <= 1:
            dimensions, critical = 1, line_critical
            point, xy, yy = (point[0], 0.0), 0.0, 0.0
        else:
            dimensions, floored = 2, scale.singular
        size = critical / window
        # A calibrated Λ can be out of all proportion to the record. Written so that NaN fails the comparison.
        if math.hypot(*point) + math.sqrt(size * (xx + yy)) < _LARGEST_RADIUS:
            inner, outer = radii(point, ((size * xx, size * xy), (size * xy, size * yy)))
            distance = math.hypot(*point)

    if window_spread is not None and long_run_spread is not None:
        mess = _effective_size(window, window_spread, long_run_spread)
        if mess:
            # The squared length of an interval, or the area of an ellipse, for one effective sample.
            unit_volume = 4 * line_critical if window_spread.singular else math.pi * critical
            volume = math.sqrt(unit_volume / mess)

    if config.box_tolerances is not None:
        reaches = (abs(displacement[0]) + half_widths[0], abs(displacement[1]) + half_widths[1])
        passed = reaches[0] <= config.box_tolerances[0] and reaches[1] <= config.box_tolerances[1]
    else:
        statistic = volume if config.rule == "volume" else outer
        passed = statistic is not None and statistic <= config.tolerance

    return Checkpoint(
        events,
        step,
        batches,
        batch_size,
        window,
        mean,
        long_run,
        marginal,
        critical,
        half_widths,
        distance,
        inner,
        outer,
        mess,
        volume,
        scale.condition if scale else None,
        long_run_spread.condition if long_run_spread else None,
        dimensions,
        floored,
        passed,
        groups,
    )


def _effective_size(window: int, marginal: Spread, long_run: Spread) -> float | None:
    """mESS = M (|Λ| / |Σ|)^(1/p), in the subspace where the window has variance."""
    ratio = marginal.first / long_run.first * (marginal.second / long_run.second)
    if marginal.singular:
        return window * ratio
    if long_run.singular:
        return None
    return window * ratio * math.sqrt((1 - marginal.correlation**2) / (1 - long_run.correlation**2))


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
