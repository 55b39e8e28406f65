"""Charts of the readings: against depth, where the starts close in on each other, and by label."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Current, Energy, Status, Temperature
from monitor_service.views.axes import Axis, linear_axis
from monitor_service.views.marks import Chart, Mark, Path, Role, depth_axis

# The first start is usually the hot one.
_START_ROLES: tuple[Role, ...] = ("contrast", "record", "tolerance", "aside")
_NAMED_LABELS = 6
# A shallow rung has few events, and an interval so wide that it would flatten the rest.
_WIDEST_SHARE = 1.0


class _Point(NamedTuple):
    place: float
    value: float
    low: float | None
    high: float | None


def reading_charts(status: Status, config: RunConfig) -> list[Chart]:
    """An ensemble's temperature, energy and current, as far as it has them or its goal needs them."""
    if config.kind != "ensemble":
        return []
    wanted = {"temperature": config.goal == "temperature", "current": config.goal == "steady"}
    found = [
        _against_depth(status, "temperature", "Temperature", "β that the record reads", _tolerance_band(config)),
        _against_depth(status, "energy", "Energy", "Energy"),
        _against_depth(status, "current", "Heat current", "Σω per step"),
    ]
    shown = found if config.goal != "balance" else found[:2]
    return [chart for chart in shown if chart.x is not None or wanted.get(chart.name)]


def label_charts(status: Status, config: RunConfig) -> list[Chart]:
    """The map of a device: temperature by label, or else current. Nothing, unless there are several labels."""
    by_temperature = any(reading.temperature for reading in status.label_readings)
    title, axis = ("Temperature by label", "β") if by_temperature else ("Current by label", "Σω per step")
    points, odd = [], []
    for reading in status.label_readings:
        if (value := reading.temperature if by_temperature else reading.current) is not None:
            points.append(_point(reading.label, value))
            odd += [points[-1]] * reading.stands_out
    if len(points) < 2:
        return []
    x, y = linear_axis("Label", [point.place for point in points]), _value_axis(axis, points, ())
    x = x._replace(ticks=[(at, _label_name(config, int(at))) for at, _ in x.ticks if at in {p.place for p in points}])
    marks = _with_bars([point for point in points if point not in odd], "record", "Reading", y)
    names = [_label_name(config, int(point.place)) for point in odd]
    listed = ", ".join(names[:_NAMED_LABELS]) + f" and {len(names) - _NAMED_LABELS} more" * (len(names) > _NAMED_LABELS)
    if odd:
        marks += _with_bars(odd, "contrast", f"Stands out: {listed}", y)
    caption = f"These clearly differ from the rest: {listed}." if odd else "None clearly differs from the rest."
    return [Chart("labels", title, caption, x._replace(ticks=x.ticks or [(points[0].place, "")]), y, marks)]


def _against_depth(status: Status, name: str, noun: str, axis: str, band: Sequence[float] = ()) -> Chart:
    title, curves = f"{noun} against depth", dict[str, list[_Point]]()
    for rung in status.rungs:
        for reading in rung.readings:
            if (value := getattr(reading, name)) is not None:
                curves.setdefault(reading.start, []).append(_point(rung.depth, value))
    if not curves:
        return Chart(name, title, "No depth can be read yet.")
    points = [point for curve in curves.values() for point in curve]
    x, y = depth_axis(sorted({int(point.place) for point in points})), _value_axis(axis, points, band)
    marks = []
    if band:
        corners = [(x.low, band[0]), (x.high, band[0]), (x.high, band[1]), (x.low, band[1]), (x.low, band[0])]
        marks.append(Mark("area", "tolerance", "Tolerance", [corners]))
    starts = [reading.start for reading in status.rungs[-1].readings]
    for start, role in zip(starts, cycle(_START_ROLES)):
        if curve := curves.get(start):
            marks.append(Mark("line", role, "", [[(point.place, point.value) for point in curve]]))
            marks += _with_bars(curve, role, f"From {start}" if start else "Reading", y)
    if (depth := status.sufficient_depth) is not None:
        marks.append(Mark("dashes", "aside", "Sufficient depth", [[(depth, y.low), (depth, y.high)]]))
    caption = "Depth is the number of steps in a shot, and bars are intervals."
    caption += " The current is the sum of ω in a step." * (name == "current")
    caption += " The curves from different starting states meet once those are forgotten." * (len(starts) > 1)
    return Chart(name, title, caption, x, y, marks)


def _tolerance_band(config: RunConfig) -> tuple[float, ...]:
    if config.goal != "temperature" or config.beta is None:
        return ()
    return config.beta * (1 - config.temperature_tolerance), config.beta * (1 + config.temperature_tolerance)


def _point(place: float, reading: Temperature | Energy | Current) -> _Point:
    return _Point(place, reading.beta if isinstance(reading, Temperature) else reading.value, reading.low, reading.high)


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
