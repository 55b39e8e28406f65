"""A run's charts: each reading and the gap against depth, the paper's rule, the histogram, and the map by label."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from monitor_service.model.config import Matrix, RunConfig, Vector
from monitor_service.model.goals import NAMED_READINGS, goal_named
from monitor_service.model.verdict import AnyInterval, Checkpoint, Verdict, readings_in
from monitor_service.report.drawing import Axis, Chart, Mark, Path, Role, depth_axis, linear_axis, log_axis
from monitor_service.report.relaxation import gap_chart
from monitor_service.report.words import displacement, gauge, naming

_ELLIPSE_POINTS = 72
# A time-uniform radius starts huge. The axis ends this many times above the limit, lest the rest look flat.
_HEADROOM = 300


def charts(status: Verdict, config: RunConfig, history: Sequence[Checkpoint]) -> list[Chart]:
    """All charts of a status that has its histogram. `history` has some of the checkpoints, in order."""
    found = _reading_charts(status, config) if config.kind == "ensemble" else []
    if status.relaxation is not None:
        found.append(gap_chart(status.relaxation))
    if not goal_named(config.goal).tests_balance:
        return [*found, _histogram(status, config), *_label_charts(status, config)]
    found += [
        _history(status.checkpoint, config, history),
        _region(status.checkpoint, config),
        _histogram(status, config),
    ]
    if config.kind == "ensemble":
        found.append(_depth(status, config))
    return found + _label_charts(status, config)


def _history(latest: Checkpoint | None, config: RunConfig, history: Sequence[Checkpoint]) -> Chart:
    now = gauge(latest, config)
    title = f"{now.name} against events"
    # The history may have been read after the status, and so go further.
    points = [*(point for point in history if point.events < latest.events), latest] if latest else []
    curve = _paths((point.events, gauge(point, config).value) for point in points)
    if not curve:
        return Chart("history", title, _why_undefined(latest))
    values = [value for path in curve for _, value in path]
    top = min(max(values), max(_HEADROOM * now.limit, 10 * values[-1]))
    x = log_axis("Events", [curve[0][0][0], points[-1].events], margin=0.03)
    marks = [
        Mark("line", "record", now.symbol, curve),
        Mark("dots", "record", "", [curve[-1][-1:], *(path for path in curve[:-1] if len(path) == 1)]),
        _level(x, now.limit),
    ]
    caption = "The rule is met once the curve reaches the tolerance."
    if config.rule == "box":
        caption += " The reach is that of the confidence box from the target, in units of the box tolerances."
    if config.kind == "ensemble":
        caption += " It jumps where another depth is judged."
    y = log_axis(now.symbol, [min(*values, now.limit) / 1.3, top, now.limit])
    return Chart("history", title, caption, x, y, marks)


def _region(point: Checkpoint | None, config: RunConfig) -> Chart:
    title = "Confidence region"
    if point is None or (config.rule != "box" and point.outer_radius is None):
        return Chart("region", title, _why_undefined(point))
    center, origin = displacement(point, config), (0.0, 0.0)
    region = _ellipse(center, point.long_run_covariance, math.sqrt(point.critical_value / point.window))
    allowed = _ellipse(origin, point.marginal_covariance, config.tolerance)
    caption = "The rule is met once the confidence region lies wholly inside the tolerance."
    if config.box_tolerances is not None:
        region, allowed = _box(center, point.half_widths), _box(origin, config.box_tolerances)
    elif config.rule == "volume":
        allowed, caption = [], "The volume rule judges the size of this region, and not where it lies."
    marks = [
        Mark("area", "record", f"{100 * (1 - config.alpha):.10g}% confidence", [region]),
        *([Mark("dashes", "tolerance", "Tolerance", [allowed])] if allowed else []),
        Mark("dots", "record", "Estimate", [[center]]),
        Mark("cross", "tolerance", "Target", [[origin]]),
    ]
    across, up = zip(*region, *allowed, origin, strict=True)
    if not all(abs(value) < 1e300 for value in (*across, *up)):
        return Chart("region", title, "The region is too large to draw.")
    return Chart("region", title, caption, linear_axis("⟨ω⟩ − C", across), linear_axis("⟨(ω − C)³⟩", up), marks)


def _histogram(status: Verdict, config: RunConfig) -> Chart:
    title, histogram = "ω and its mirror image" if config.has_center else "Distribution of ω", status.histogram
    if histogram is None or not any(histogram.counts):
        return Chart("histogram", title, "There are no events to count yet.")
    counts, center = histogram.counts, histogram.center
    edges = [center + (k - len(counts) / 2) * histogram.bin_width for k in range(len(counts) + 1)]

    def outline(heights: Sequence[int]) -> list[Path]:
        tops = [(edges[k + side], float(height)) for k, height in enumerate(heights) for side in (0, 1)]
        return [[(edges[0], 0.0), *tops, (edges[-1], 0.0)]]

    y = linear_axis("Events in a bin", [0, max(1.08 * max(counts), 4)], margin=0)
    after = f" after step {histogram.after_step:,}" if histogram.after_step else ""
    marks = [Mark("area", "record", f"Record{after}", outline(counts))]
    caption = "This run has no centre about which ω should be symmetric."
    if config.has_center:
        marks += [
            Mark("line", "contrast", "Mirror image", outline(counts[::-1])),
            Mark("dashes", "aside", f"C = {center:g}".replace("-", "−"), [[(center, 0.0), (center, y.high)]]),
        ]
        caption = "At equilibrium, ω and its mirror image about the centre C agree."
    if after:
        caption += f" Only the events{after} of a shot are counted, as in the depth that is judged."
    else:
        caption += " Every event is counted, the early ones too."
    if beyond := histogram.below + histogram.above:
        caption += f" The axis leaves out {beyond:,}."
    return Chart("histogram", title, caption, linear_axis("ω", edges, margin=0.02), y, marks)


def _depth(status: Verdict, config: RunConfig) -> Chart:
    title, rungs = "Distance against depth", [rung for rung in status.rungs if rung.outer_radius]
    if not rungs:
        return Chart("depth", title, "No depth can be judged yet.")
    x = depth_axis([rung.depth for rung in rungs])
    distances = [max(rung.distance or 0.0, config.tolerance / 30) for rung in rungs]
    top = min(max(rung.outer_radius or 0.0 for rung in rungs), 30 * max(*distances, config.tolerance))
    y = log_axis("Distance", [*distances, top, config.tolerance / 2, config.tolerance])
    dots: Path = [(rung.depth, max(rung.distance or 0.0, y.low)) for rung in rungs]
    bars: list[Path] = [
        [(rung.depth, max(radius or 0.0, y.low)) for radius in (rung.inner_radius, rung.outer_radius)] for rung in rungs
    ]
    marks = [
        Mark("line", "record", "Inner to outer radius", bars),
        Mark("dots", "record", "Distance", [dots]),
        _level(x, config.tolerance),
    ]
    if sufficient := [dot for dot in dots if dot[0] == status.sufficient_depth]:
        marks.append(Mark("dots", "contrast", "Sufficient depth", [sufficient]))
    return Chart("depth", title, "A depth passes once its whole bar is below the tolerance.", x, y, marks)


def _why_undefined(point: Checkpoint | None) -> str:
    return "There is no checkpoint yet." if point is None else "The record leaves this undefined."


def _level(x: Axis, limit: float) -> Mark:
    return Mark("dashes", "tolerance", f"Tolerance {limit:g}", [[(x.low, limit), (x.high, limit)]])


def _paths(points: Iterable[tuple[float, float | None]]) -> list[Path]:
    """A curve for a log axis, broken where it is undefined or zero."""
    stretches = groupby(points, lambda point: bool(point[1]))
    return [[(x, y) for x, y in stretch if y] for defined, stretch in stretches if defined]


def _ellipse(center: Vector, shape: Matrix, radius: float) -> Path:
    """The unit circle under the Cholesky factor of `shape`, which may be singular."""
    (xx, xy), (_, yy) = shape
    first = math.sqrt(max(xx, 0.0))
    cross = xy / first if first else 0.0
    second = math.sqrt(max(yy - cross * cross, 0.0))
    angles = [math.tau * k / _ELLIPSE_POINTS for k in range(_ELLIPSE_POINTS + 1)]
    circle = [(radius * math.cos(angle), radius * math.sin(angle)) for angle in angles]
    return [(center[0] + first * u, center[1] + cross * u + second * v) for u, v in circle]


def _box(center: Vector, half_widths: Vector) -> Path:
    corners = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))
    return [(center[0] + u * half_widths[0], center[1] + v * half_widths[1]) for u, v in corners]


# The first start is usually the hot one. With the colours, which suit a light or a dark page, there are MAX_STARTS.
_START_ROLES: tuple[Role, ...] = ("contrast", "record")
_START_COLOURS = (
    *("#cc79a7", "#b8a000", "#7b52d6", "#17becf", "#8c564b", "#e6194b", "#6aa61b"),
    *("#f032e6", "#556b7d", "#ff9d80", "#2f4bff", "#a9a0f0", "#1b7a3d", "#a3216f"),
)
_START_LOOKS: list[tuple[Role, str]] = [(role, "") for role in _START_ROLES]
_START_LOOKS += [("series", colour) for colour in _START_COLOURS]
_NAMED_LABELS = 6
# A shallow rung has few events, and an interval so wide that it would flatten the rest.
_WIDEST_SHARE = 1.0


class _Point(NamedTuple):
    place: float
    value: float
    low: float | None
    high: float | None


def _reading_charts(status: Verdict, config: RunConfig) -> list[Chart]:
    """A chart for each reading that an ensemble has, or that its goal is about. The paper's rule shows no current."""
    goal = goal_named(config.goal)
    curves: dict[str, dict[str, list[_Point]]] = {name: {} for name in NAMED_READINGS}
    for rung in status.rungs:
        for start in rung.readings:
            for name, reading in readings_in(start).items():
                curves.setdefault(name, {}).setdefault(start.start, []).append(_point(rung.depth, reading))
    if goal.tests_balance:
        del curves["current"]
    return [
        _against_depth(status, name, by_start, _tolerance_band(config) if name == "temperature" else ())
        for name, by_start in curves.items()
        if by_start or name == goal.lead.reading
    ]


def _label_charts(status: Verdict, config: RunConfig) -> list[Chart]:
    """The map of a device: temperature by label, or else current. Nothing, unless there are several labels."""
    by_temperature = any(reading.temperature for reading in status.label_readings)
    title, axis = ("Temperature by label", "β") if by_temperature else ("Current by label", "Σω per step")
    points, odd = [], []
    for reading in status.label_readings:
        if (value := reading.temperature if by_temperature else reading.current) is not None:
            points.append(_point(reading.label, value))
            odd += [points[-1]] * reading.stands_out
    labels = {label for label, count in enumerate(status.label_counts) if count} | set(range(len(config.labels)))
    labels |= {reading.label for reading in status.label_readings}
    if not points or len(labels) < 2:
        return []
    x, y = linear_axis("Label", sorted(labels)), _value_axis(axis, points, ())
    x = x._replace(ticks=[(at, _label_name(config, int(at))) for at, _ in x.ticks if at in labels])
    marks = _with_bars([point for point in points if point not in odd], "record", "Reading", y)
    listed = _some_of([_label_name(config, int(point.place)) for point in odd])
    if odd:
        marks += _with_bars(odd, "contrast", f"Stands out: {listed}", y)
    caption = f"These clearly differ from the rest: {listed}." if odd else "None clearly differs from the rest."
    if unread := sorted(labels - {point.place for point in points}):
        listed = _some_of([_label_name(config, label) for label in unread])
        floor = y.low + 0.03 * (y.high - y.low)
        marks.append(Mark("cross", "aside", f"Not read: {listed}", [[(label, floor) for label in unread]]))
        caption = caption if odd else "None that was read clearly differs from the rest."
        caption += f" These have too few events to be read, or their events fit no value: {listed}."
    return [Chart("labels", title, caption, x._replace(ticks=x.ticks or [(points[0].place, "")]), y, marks)]


def _some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED_LABELS]) + f" and {len(names) - _NAMED_LABELS:,} more" * (len(names) > _NAMED_LABELS)


def _against_depth(status: Verdict, reading: str, curves: dict[str, list[_Point]], band: Sequence[float]) -> Chart:
    noun, _, axis, explanation = naming(reading, status)
    # The prefix keeps a user's name from taking that of another chart.
    name, title = reading if reading in NAMED_READINGS else f"observable:{reading}", f"{noun} against depth"
    if not curves:
        return Chart(name, title, "No depth can be read yet.")
    points = [point for curve in curves.values() for point in curve]
    x, y = depth_axis(sorted({int(point.place) for point in points})), _value_axis(axis, points, band)
    marks = []
    if band:
        corners = [(x.low, band[0]), (x.high, band[0]), (x.high, band[1]), (x.low, band[1]), (x.low, band[0])]
        marks.append(Mark("area", "tolerance", "Tolerance", [corners]))
    starts = [reading.start for reading in status.rungs[-1].readings]
    for start, (role, colour) in zip(starts, _START_LOOKS, strict=False):
        if curve := curves.get(start):
            line = Mark("line", role, "", [[(point.place, point.value) for point in curve]])
            bars = _with_bars(curve, role, f"From {start}" if start else "Reading", y)
            marks += [mark._replace(colour=colour) for mark in (line, *bars)]
    if (depth := status.sufficient_depth) is not None:
        marks.append(Mark("dashes", "aside", "Sufficient depth", [[(depth, y.low), (depth, y.high)]]))
    caption = "Depth is the number of steps in a shot, and bars are intervals."
    caption += f" {explanation}" * bool(explanation)
    caption += " The curves from different starting states meet once those are forgotten." * (len(starts) > 1)
    if unread := [start for start in starts if start not in curves]:
        caption += f" These starts have no reading: {_some_of(unread)}."
    return Chart(name, title, caption, x, y, marks)


def _tolerance_band(config: RunConfig) -> tuple[float, ...]:
    if not goal_named(config.goal).tests_temperature or config.beta is None:
        return ()
    return config.beta * (1 - config.temperature_tolerance), config.beta * (1 + config.temperature_tolerance)


def _point(place: float, reading: AnyInterval) -> _Point:
    return _Point(place, reading.value, reading.low, reading.high)


def _value_axis(label: str, points: Sequence[_Point], band: Sequence[float]) -> Axis:
    values = [*(point.value for point in points), *band]
    narrowest = min((point.high - point.low for point in points if point.low and point.high), default=0.0)
    room = max(_WIDEST_SHARE * (max(values) - min(values)), narrowest)
    ends = [
        end for point in points for end in (point.low, point.high) if end is not None and abs(end - point.value) <= room
    ]
    return linear_axis(label, values + ends)


def _with_bars(points: Sequence[_Point], role: Role, label: str, y: Axis) -> list[Mark]:
    """An end that the record leaves open runs to the edge."""
    bars: list[Path] = [
        [(place, y.low if low is None else max(low, y.low)), (place, y.high if high is None else min(high, y.high))]
        for place, _, low, high in points
    ]
    dots: Path = [(point.place, point.value) for point in points]
    return [Mark("line", role, "", bars), Mark("dots", role, label, [dots])] if points else []


def _label_name(config: RunConfig, label: int) -> str:
    return config.labels[label] if label < len(config.labels) else str(label)
