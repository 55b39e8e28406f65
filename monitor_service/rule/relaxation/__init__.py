"""An ensemble's relaxation: its curve, the fit of that curve's tail, and the fit's check against the other readings."""

from itertools import pairwise
from typing import Literal

import numpy as np

from monitor_service.model.config import RunConfig
from monitor_service.model.goals import NAMED_READINGS
from monitor_service.model.rates import Values
from monitor_service.model.relaxation import Decay, DepthForError, GapPoint, NoFit, Relaxation
from monitor_service.rule.readings.meter import Series
from monitor_service.rule.readings.survey import Survey
from monitor_service.rule.relaxation.estimate import SHARES, Estimate, estimating
from monitor_service.rule.relaxation.gap import gap_of
from monitor_service.rule.relaxation.points import points_of
from monitor_service.rule.work import Work

# A measured gap contradicts the fit if it is this many standard errors above this multiple of the most that it allows.
_ERRORS, _MULTIPLE = 3.5, 2.0
# A gap that was never measured early is taken to have begun at most this many times as large as it was measured.
_MOST_UNSEEN_FALL = 100


def fitting_relaxation(config: RunConfig, survey: Survey, *, is_trapped: bool = False) -> Work[Relaxation]:
    yield
    gap = gap_of(config, survey)
    starts = tuple((config.start_names or ("",))[start] for start in gap.starts)
    found = NoFit.STARTS_APART if is_trapped else (yield from estimating(gap, config.alpha))
    yield
    if isinstance(found, Estimate):
        basis, curve = points_of(gap, found, config.alpha)
        fit, energy = _decay(found, curve), survey["energy"]
        # A ledger's gap may be a small leak, so only one beyond the tolerance counts.
        least = np.where(energy.is_measured[list(gap.starts)].all(), 0, energy.limit)
        first_gap: Values | float = abs(found.first_gap if gap.origin is None else gap.origin)
        if gap.origin is None and not gap.form.is_ledger:
            # The sum of ω need not be in the energy's units.
            first_gap = np.maximum(first_gap, _first_gap(energy, fit))
        excess = _excess(energy, gap.starts, fit, first_gap)
        if not (excess > least).any():
            slower = []
            for name in (name for name in survey.meters if name not in NAMED_READINGS):
                series = survey[name]
                first_gap = survey.meters[name].span or _first_gap(series, fit)
                if (_excess(series, gap.starts, fit, first_gap) > 0).any():
                    slower.append(name)
            return Relaxation(starts, basis, None, fit, tuple(slower), curve)
        found = NoFit.STARTS_APART if excess[-1] > energy.limit[-1] else NoFit.NOT_ONE_DECAY
    basis, curve = points_of(gap, None, config.alpha)
    return Relaxation(starts, basis, str(found), curve=curve)


def _decay(estimate: Estimate, curve: tuple[GapPoint, ...]) -> Decay:
    """Depths before the best fit's tail are read off the curve."""
    first, rows = int(estimate.best.first), []
    early = [point for point in curve if point.depth < first]
    joint = next((point for point in curve if point.depth == first), GapPoint(first, *[estimate.share] * 3))
    lines = [
        [(0, 1.0), *((point.depth, getattr(point, part)) for point in (*early, joint))]
        for part in ("value", "low", "high")
    ]
    for share, depth in zip(SHARES, estimate.depths, strict=True):
        ends = [depth.value, depth.low, depth.high]
        for place, points in enumerate(lines):
            if share > max(abs(estimate.share), points[-1][1]):
                ends[place] = _last_crossing(points, share)
        rows.append([ends[0], min(ends), max(ends)])
    rising = np.maximum.accumulate(rows).tolist()
    depths = tuple(DepthForError(share, *ends) for share, ends in zip(SHARES, rising, strict=True))
    return Decay(first, estimate.time, depths, estimate.p_value)


def _last_crossing(points: list[tuple[int, float]], share: float) -> float:
    """The last depth at which straight lines between points of (depth, gap) fall through a share."""
    (early, above), (late, below) = [pair for pair in pairwise(points) if pair[0][1] >= share > pair[1][1]][-1]
    return early + (late - early) * (above - share) / (above - below)


def _first_gap(series: Series, fit: Decay) -> Values:
    """By rung, a reading's range, scaled back along the fit from the first depth at which it was measured to 0."""
    first = int((~np.isnan(series.means.value)).sum(axis=0).clip(max=2).argmax())
    share = share_at(fit, np.array([series.counts.windows[first].depth], float), "value")[0]
    return np.asarray(np.maximum(series.scale, series.scale[first] / max(share, 1 / _MOST_UNSEEN_FALL)))


def _excess(series: Series, starts: tuple[int, ...], fit: Decay, first_gap: Values | float) -> Values:
    """By rung, how far the two starts' gap in a reading is surely above what the fit allows. It is 0 where unknown."""
    depths = np.array([window.depth for window in series.counts.windows])
    if len(starts) < 2 or not series.is_compared[list(starts)].all():
        return np.zeros(len(depths))
    gap, error, _ = series.gaps(list(starts)).at(0)
    return np.asarray(np.nan_to_num(gap - _ERRORS * error - _MULTIPLE * share_at(fit, depths, "high") * first_gap))


def share_at(fit: Decay, depths: Values, part: Literal["value", "high"]) -> Values:
    """The fit, or the upper end of its band, at these depths."""
    shares = (*SHARES, 1e-30)
    reached = [getattr(fit.depth_at(share), part) for share in shares]
    return np.exp(np.interp(depths, [0, *reached], np.log([1, *shares])))
