"""A relaxation curve and its fit, in words and as a chart."""

import math
from collections.abc import Sequence
from itertools import pairwise, takewhile

from monitor_service.model.relaxation import Decay, GapPoint, Interval, NoFit, Relaxation
from monitor_service.model.verdict import REPORTED_ERRORS, reported_depths
from monitor_service.report.drawing import Axis, Chart, Mark, Path, Role, linear_axis, log_axis

# What is wrong with the gap, and what would help.
_WHY: dict[str | None, str] = {
    NoFit.WEAK_SIGNAL: "is too small beside its noise; more shots would help, or starts further apart in energy",
    NoFit.TOO_SHALLOW: "has not fallen far enough at the deepest depth; deeper shots would help",
    NoFit.NOT_ONE_DECAY: "has a tail that is not one exponential; read depths off the curve itself",
    NoFit.STARTS_APART: "does not close, as in a trap or with a far slower mode",
}
_FEWEST_SHOWN = 8
# The fit is drawn down to this share of the first gap, a little beyond the least that is reported.
_LEAST_SHARE = 0.7 * min(REPORTED_ERRORS)


def steps_phrase(steps: Interval) -> str:
    """With both ends, since a fit's interval is lopsided, and to the digits that the nearer end supports.

    >>> steps_phrase(Interval(1262.3, 921.7, 1928.4)), steps_phrase(Interval(2.853, 2.617, 3.758))
    ('1,260 (920 to 1,930)', '2.85 (2.62 to 3.76)')
    """
    nearer = max(min(steps.value - steps.low, steps.high - steps.value), steps.value / 1000, 1e-3)
    digits = 1 - math.floor(math.log10(nearer))
    value, low, high = (f"{round(each, digits):,.{max(digits, 0)}f}" for each in (steps.value, steps.low, steps.high))
    return f"{value} ({low} to {high})"


def gap_phrase(relaxation: Relaxation) -> str:
    """What the curve is of, as in "the gap in energy between hot and cold"."""
    basis = {"current": "the sum of ω still to come"}.get(relaxation.basis, relaxation.basis)
    if len(relaxation.starts) > 1:
        return f"the gap in {basis} between {' and '.join(relaxation.starts)}"
    return f"the distance in {basis} from where {''.join(relaxation.starts) or 'the one start'} settles"


def time_phrase(relaxation: Relaxation) -> str:
    """The time and what it leaves open, or else why there is none and what would help."""
    gap = gap_phrase(relaxation)
    if (time := relaxation.time) is None:
        if (why := _WHY.get(relaxation.reason)) is None:
            return f"no fit to {gap} ({relaxation.reason})"
        return f"no fit, since {gap} {why}"
    return f"{steps_phrase(time)} steps, a fit to {gap}; {_caveat(relaxation.slower)}"


def depths_phrase(relaxation: Relaxation) -> str:
    """Empty where there is no fit."""
    depths = [f"{steps_phrase(depth)} for {100 * error:g}%" for error, depth in reported_depths(relaxation).items()]
    return f"{', '.join(depths)} of the first gap" if depths else ""


def _caveat(slower: Sequence[str]) -> str:
    unseen = "a slower mode too faint to see is not excluded"
    if not slower:
        return unseen
    return f"{', '.join(slower)} {'relaxes' if len(slower) == 1 else 'relax'} more slowly, and {unseen}"


def gap_chart(relaxation: Relaxation) -> Chart:
    """Depth is linear and the gap logarithmic, so that one decay is a straight line."""
    title, fit, time = "Gap against depth", relaxation.fit, relaxation.time
    if fit is None:
        title = f"Gap, with no fit: {str(relaxation.reason).replace('_', ' ')}"
        caption = f"There is {time_phrase(relaxation)}."
    else:
        caption = f"The line is a fit to {gap_phrase(relaxation)}; {_caveat(relaxation.slower)}."
    # A point that is exactly 0, with no error, has no place on this axis.
    curve = [point for point in relaxation.curve if point.low or point.high]
    if not curve:
        return Chart("relaxation", title, caption)
    end = _deepest_shown(curve, fit)
    shown, beyond = [point for point in curve if point.depth <= end], [point for point in curve if point.depth > end]
    above = [point for point in shown if point.low > 0]
    below = [GapPoint(point.depth, -point.value, -point.high, -point.low) for point in shown if point.high < 0]
    limits: Path = [(point.depth, max(point.high, -point.low)) for point in shown if not _is_resolved(point)]
    heights = [1.0, *(point.value for point in above + below), *(height for _, height in limits)]
    x = linear_axis("Depth in steps", [0, end], margin=0.03)
    least = min(heights) / 2 if fit is None else _LEAST_SHARE
    y = log_axis("Share of the first gap", [least, *heights, *(point.high for point in above + below)])
    marks = _with_bars(above, "record", "Gap", y) + _with_bars(below, "series", "Size of a gap below 0", y)
    if limits:
        marks.append(Mark("limits", "aside", "Upper limit", [limits]))
        caption += " A triangle is an upper limit on the size of a gap whose interval reaches 0."
    if fit is not None and time is not None:
        marks = [*_fit_marks(fit, f"Fit: time {steps_phrase(time)}", y.low), *marks]
    if beyond:
        caption += f" The record goes on to depth {beyond[-1].depth:,}"
        resolved = sum(map(_is_resolved, beyond))
        caption += f", with a clear gap at {resolved or 'none'} of the depths that the axis leaves out."
    return Chart("relaxation", title, caption, x, y, marks)


def _is_resolved(point: GapPoint) -> bool:
    return point.low > 0 or point.high < 0


def _deepest_shown(curve: Sequence[GapPoint], fit: Decay | None) -> float:
    """Where the axis ends, so that the noise of a deep run does not fill it."""
    if fit is not None:
        clear = [point.depth for point in takewhile(_is_resolved, curve)]
        return max([fit.depth_at(_LEAST_SHARE).value, 2 * fit.first_depth, *clear])
    # Among many intervals, one by itself may exclude 0 by chance.
    clear = [later.depth for point, later in pairwise(curve) if _is_resolved(point) and _is_resolved(later)]
    if not clear:
        return curve[-1].depth
    return min(max(2 * clear[-1], curve[:_FEWEST_SHOWN][-1].depth), curve[-1].depth)


def _with_bars(points: Sequence[GapPoint], role: Role, label: str, y: Axis) -> list[Mark]:
    bars: list[Path] = [[(point.depth, max(point.low, y.low)), (point.depth, point.high)] for point in points]
    dots: Path = [(point.depth, point.value) for point in points]
    colour = "#cc79a7" * (role == "series")
    return [Mark("line", role, "", bars, colour), Mark("dots", role, label, [dots], colour)] if points else []


def _fit_marks(fit: Decay, label: str, least: float) -> list[Mark]:
    """The fit from its first depth down to the share `least`. The band is the interval of the depth for each share."""
    shares = [*(each.error for each in fit.depths if each.error > least), least]
    depths = [(depth, share) for share in shares if (depth := fit.depth_at(share)).high >= fit.first_depth]
    if not depths:
        return []
    early, late = [(depth.low, share) for depth, share in depths], [(depth.high, share) for depth, share in depths]
    line = [(depth.value, share) for depth, share in depths]
    return [
        Mark("area", "contrast", "", [[*early, *reversed(late), early[0]]]),
        Mark("line", "contrast", label, [line]),
    ]
