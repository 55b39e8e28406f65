"""Finds, among many checkpoints of a chain, the few that can change its status.

A checkpoint that fails, and whose region is not outside the tolerance, only resets the count of passes and the guards.
Of several such in a row, the last does all that the others would. The screen estimates a batch's checkpoints together,
and lets one be skipped only where it is clear of every threshold by far more than rounding. So a status has the same
bits with the screen as without it.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.config import RunConfig
from monitor_service.model.goals import goal_named
from monitor_service.model.rates import Values
from monitor_service.rule.chain.windows import Spans, covering
from monitor_service.rule.guards.exchange import ExchangeGuard
from monitor_service.rule.moments import ManyMoments, WindowSums
from monitor_service.rule.region import critical_values
from monitor_service.rule.work import Work

# With Λ's correlation no nearer to ±1 than the first of these, radii are good to a hundredth of the second.
_LEAST_EIGENVALUE = 1e-4
_DOUBT = 1e-4
# Screening costs about as much as this many checkpoints.
_FEWEST = 6
# Temporaries of this many batch means stay in the cache.
_MOST_BATCH_MEANS = 2**15


def screening(
    config: RunConfig, sums: WindowSums, exchange: ExchangeGuard, layouts: Sequence[Spans]
) -> Work[list[bool]]:
    """Whether each of the first few of these checkpoints must be made."""
    is_papers_rule = (
        goal_named(config.goal).tests_balance and config.rule == "ellipsoid" and config.box_tolerances is None
    )
    if len(layouts) < _FEWEST or not is_papers_rule:
        return [True] * len(layouts)
    yield from covering(sums, layouts[0])
    some = layouts[: max(_MOST_BATCH_MEANS // layouts[0].batches, _FEWEST)]
    columns = np.fromiter(chain.from_iterable(some), np.int64).reshape(len(some), -1).T
    count = int(np.append(sums.covers(columns[3], columns[0]), False).argmin())
    if count < _FEWEST:
        return [True] * max(count, 1)
    ends, _, scale_starts, _, batches, batch_sizes = columns[:, :count]
    windows = batches * batch_sizes
    with np.errstate(all="ignore"):
        means = sums.many_batch_means(ends, batches, batch_sizes)
        if config.calibrated_covariance is None:
            _, *scale = sums.many_sample_moments(scale_starts, ends)
        else:
            scale = [np.full(count, config.calibrated_covariance[i][j]) for i, j in ((0, 0), (0, 1), (1, 1))]
        sizes = [
            critical_values(config, *each).ellipse for each in zip(batches.tolist(), windows.tolist(), strict=True)
        ]
        is_idle, is_outside = _classify(config, means, scale, np.array(sizes) / windows)
        effects = np.zeros(count, np.int64)
        if exchange.is_watching:
            effects = exchange.effects(*_squares(sums.many_sample_moments(ends - windows, ends), windows), _DOUBT)
    yield
    return _needed(config, is_idle, is_outside, effects)


def _needed(
    config: RunConfig, is_idle: NDArray[np.bool_], is_outside: NDArray[np.bool_], effects: NDArray[np.int64]
) -> list[bool]:
    count = len(is_idle)
    # An idle checkpoint wipes out the trace of those just before it that were outside, unless they can stop the run.
    next_other = np.minimum.accumulate(np.where(is_outside, count - 1, np.arange(count))[::-1])[::-1]
    is_forgotten = is_outside & is_idle[next_other] & (not config.stop_off_target)
    kinds = np.where(is_idle, effects, -1)[~is_forgotten]
    needed = np.zeros(count, bool)
    needed[~is_forgotten] = (kinds < 0) | (kinds != np.append(kinds[1:], -1))
    return list(needed.tolist())


def _classify(
    config: RunConfig, means: ManyMoments, scale: Sequence[Values], sizes: Values
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which surely fail and are not outside, and which are surely outside. NaN is neither."""
    first, second = np.sqrt(scale[0]), np.sqrt(scale[2])
    correlation = scale[1] / first / second
    rest = np.sqrt(1 - correlation**2)
    # The center and the shape of the confidence ellipse, in coordinates where Λ is the identity.
    x = means.mean.real / first
    y = (means.mean.imag / second - correlation * x) / rest
    xx, cross, last = sizes * means.xx / scale[0], sizes * means.xy / first / second, sizes * means.yy / scale[2]
    xy = (cross - correlation * xx) / rest
    yy = (last - 2 * correlation * cross + correlation**2 * xx) / rest**2

    distance = np.hypot(x, y)
    # From its center, in the line through the target: how far its shadow reaches, and how far the ellipse itself does.
    shadow = np.sqrt(xx * x * x + 2 * xy * x * y + yy * y * y) / distance
    radius = distance * np.sqrt((xx * yy - xy * xy) / (yy * x * x - 2 * xy * x * y + xx * y * y))
    long_axis = np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
    doubt = _DOUBT * (distance + long_axis)
    least_outer = np.maximum(distance + shadow, np.hypot(distance, long_axis))

    is_regular = (1 - np.abs(correlation) > _LEAST_EIGENVALUE) & (radius > 0.01 * long_axis)
    fails = is_regular & (least_outer - doubt > config.tolerance)
    # The rule gives no radii to a record whose spread is rounding noise, or is out of all proportion to Λ.
    is_sane = (first > 1e-12 * np.abs(config.target_center + means.mean.real)) & (least_outer < 1e60)
    is_idle = fails & is_sane & (distance - radius + doubt < config.tolerance)
    return is_idle, fails & is_sane & (distance - shadow - doubt > config.tolerance)


def _squares(window: ManyMoments, counts: NDArray[np.int64]) -> tuple[Values, Values]:
    """The mean of u² in each window, and its standard error."""
    first, third = window.mean.real, window.mean.imag
    square, fourth = window.xx + first * first, window.xy + first * third
    spread = fourth - square * square
    return square, np.sqrt(np.where(spread > _DOUBT * fourth, spread, np.nan) / counts)
