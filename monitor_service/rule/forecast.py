"""How much longer a run is likely to take.

Let the window grow by a factor k. The region's reach shrinks as 1/√k. Of today's displacement, the part that is noise
fades as 1/k, and fresh noise of √(k - 1)/k standard errors comes in. The two ends of the range are the least k at
which the sum is within the tolerance, with luck and without.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from monitor_service.limits import MAX_STEP
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint, Forecast, RunWarning, WarningCode
from monitor_service.rule.geometry import Spread
from monitor_service.rule.guards import holds_stop
from monitor_service.rule.region import critical_values


class _Scenario(NamedTuple):
    """In standard errors. `benchmarks/error_rates.py` measures the coverage that these give.

    Attributes:
        along: The fresh noise along today's displacement.
        least: The least length of the fresh noise, which has two dimensions.
        reach: The error in today's reach. The longer axis of a noisy ellipse tends to be too long.
    """

    along: float
    least: float
    reach: float


_UNLUCKY = _Scenario(1.2, 1.75, 0.2)
_LUCKY = _Scenario(-2.0, 0.3, -2.6)
_MOST_GROWTH = 1e12


def balance_forecast(
    config: RunConfig, point: Checkpoint, warnings: Sequence[RunWarning], unit: str, size: int
) -> Forecast | None:
    """`size` is how many of the unit have made the checkpoint's window what it is."""
    if any(warning.code == WarningCode.OFF_TARGET for warning in warnings):
        return Forecast(unit, on_course=False)
    if holds_stop(config, warnings) or (growth := growth_needed(config, point)) is None:
        return None
    return forecast_from(growth, unit, size)


def forecast_from(growth: tuple[float, float], unit: str, size: int) -> Forecast | None:
    """From the range of the factor by which `size` must grow. An end that no run could reach is left out."""
    least, most = ((factor - 1) * size for factor in growth)
    if least >= MAX_STEP:
        return None
    return Forecast(unit, True, math.ceil(least), math.ceil(most) if most < MAX_STEP else None)


def growth_needed(config: RunConfig, point: Checkpoint) -> tuple[float, float] | None:
    """The range of the factor by which the window must grow. Infinite where the record allows that it never passes."""
    if point.distance is None or point.inner_radius is None:
        return None
    if config.box_tolerances is not None:
        offsets = (abs(point.mean[0] - config.target_center), abs(point.mean[1]))
        parts = [
            _range(config, point, offset, max(offset - reach, 0), reach, tolerance)
            for offset, reach, tolerance in zip(offsets, point.half_widths, config.box_tolerances, strict=True)
        ]
        return max(low for low, _ in parts), max(high for _, high in parts)
    if config.rule == "volume":
        if point.relative_volume is None:
            return None
        growth, doubt = min(point.relative_volume / config.tolerance, 1e100) ** 2, 1 + 2 / math.sqrt(point.batches)
        return max(growth / doubt, 1), max(growth * doubt, 1)
    return _range(config, point, point.distance, point.inner_radius, _reach(point), config.tolerance)


def _reach(point: Checkpoint) -> float:
    """The confidence ellipse's longer semi-axis."""
    scale = Spread.of(point.marginal_covariance)
    assert scale is not None
    _, ((xx, xy), (_, yy)) = scale.whiten((0, 0), point.long_run_covariance)
    largest = xx if point.dimensions == 1 else (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    return math.sqrt(point.critical_value * largest / point.window)


def _range(
    config: RunConfig, point: Checkpoint, distance: float, inner: float, reach: float, tolerance: float
) -> tuple[float, float]:
    error = reach / math.sqrt(point.critical_value)

    def passes(k: float, offset: float, scenario: _Scenario) -> bool:
        fresh = error * math.sqrt(k - 1) / k
        displacement = max(offset + (distance - offset) / k + scenario.along * fresh, scenario.least * fresh)
        later_reach = reach / math.sqrt(k)
        if config.time_uniform:
            batches = point.batches * (k if config.kind == "ensemble" else math.sqrt(k))
            later_reach = error * math.sqrt(critical_values(config, int(batches), point.window * k).ellipse / k)
        return (
            displacement + later_reach * math.exp(scenario.reach * math.sqrt((1 - 1 / k) / 2 / point.batches))
            <= tolerance
        )

    def least_growth(offset: float, scenario: _Scenario) -> float:
        low, high = 1.0, _MOST_GROWTH
        if not passes(high, offset, scenario):
            return math.inf
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if passes(middle, offset, scenario) else (middle, high)
        return high if scenario is _UNLUCKY else low

    # Where the region excludes the target, the displacement may be real and stay. With luck it is a transient.
    soonest = least_growth(0, _LUCKY)
    return soonest, max(soonest, least_growth(distance if inner > 0 else 0, _UNLUCKY))
