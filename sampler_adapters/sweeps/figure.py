"""A sweep's rows as lines with error bars. Importing this needs matplotlib."""

import io
import math
from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from monitor_service.report.figure import RunFigure
from sampler_adapters.sweeps.points import canonical
from sampler_adapters.sweeps.rows import Row, with_ends

_MARKERS = "osD^vP*"
_GREY = "0.35"
_MOST_TICKS = 12
# Shares of the axes' height: for the crosses of one line, and for those of all.
_CROSS_SPACING, _TALLEST_STRIP = 0.03, 0.2
_LABELS = {
    "beta": "β",
    "beta_read": "β, as read",
    "relaxation_time": "relaxation time (steps)",
    "sufficient_depth": "sufficient depth (steps)",
}


class SweepAxes(Axes):
    """Axes that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return as_bytes(self, "png", dpi=120)


def as_bytes(ax: Axes, file_format: str, dpi: int = 300) -> bytes:
    figure: Any = ax.figure.figure
    if isinstance(figure, RunFigure):
        return figure.as_bytes(file_format, dpi)
    figure.savefig(file := io.BytesIO(), format=file_format, dpi=dpi)
    return file.getvalue()


def draw(rows: Sequence[Row], x: str, y: str, by: Sequence[str], ax: Axes | None) -> Axes:
    if ax is None:
        ax = RunFigure((5.0, 3.6), layout="constrained").add_subplot(axes_class=SweepAxes)
    places = _lay_out_x(ax, [row.get(x) for row in rows])
    lines: dict[str, list[Row]] = {}
    for row in rows:
        words = (f"{_label(name)} = {_value_text(row[name])}" for name in by if name in row)
        lines.setdefault(", ".join(words), []).append(row)
    missing: dict[str, list[float]] = {}
    for number, (label, line) in enumerate(lines.items()):
        line.sort(key=lambda row: places[row.get(x)])
        across = np.array([places[row.get(x)] for row in line])
        colour = f"C{number}"
        _draw_line(ax, across, line, y, colour, _MARKERS[number % len(_MARKERS)], label)
        if lacking := [place for place, row in zip(across, line, strict=True) if row.get(y) is None]:
            missing[colour] = lacking
    if missing:
        _draw_missing(ax, missing)
    # A value that is missing at an end of the range must still be within the frame.
    ax.update_datalim([(place, 0) for place in places.values()], updatey=False)
    ax.autoscale_view()
    ax.set(xlabel=_label(x), ylabel=_label(y))
    _add_legend(ax, rows, y)
    return ax


def _lay_out_x(ax: Axes, values: Sequence[Any]) -> dict[Any, float]:
    """Each value's place. Numbers stand for themselves; if any value is no finite number, all are evenly spaced."""
    distinct = list(dict.fromkeys(values))
    if not all(type(value) in (int, float) and math.isfinite(value) for value in distinct):
        ax.set_xticks(range(len(distinct)), [_value_text(value) for value in distinct])
        return {value: place for place, value in enumerate(distinct)}
    if all(isinstance(value, int) for value in distinct) and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, min_n_ticks=1))
    return {value: value for value in distinct}


def _draw_line(ax: Axes, across: Any, rows: Sequence[Row], y: str, colour: str, marker: str, label: str) -> None:
    """A missing value is NaN, which breaks the line."""
    value, low, high = (np.array([row.get(column) for row in rows], float) for column in with_ends(y))
    has_interval = with_ends(y)[1] in rows[0] or not np.isnan(low).all()
    bars = np.nan_to_num([value - low, high - value]).clip(0) if has_interval else None
    ax.errorbar(across, value, bars, color=colour, marker=marker, markersize=5, linewidth=1.2, capsize=2.5, label=label)
    fell_short = np.array([not row["met_goal"] for row in rows]) & ~np.isnan(value)
    if fell_short.any():
        ax.plot(across[fell_short], value[fell_short], marker, color=colour, markersize=5, mfc="white", zorder=3)
    for end, direction in ((low, -1), (high, 1)) if has_interval else ():
        # An interval with no end is an arrow.
        for at in np.flatnonzero(np.isnan(end) & ~np.isnan(value)):
            arrow = {"arrowstyle": "<-", "color": colour, "shrinkB": 0}
            ax.annotate("", (across[at], value[at]), (0, 22 * direction), textcoords="offset points", arrowprops=arrow)


def _draw_missing(ax: Axes, places_by_colour: dict[str, list[float]]) -> None:
    """Crosses in a grey strip beneath the data, so that their heights are not taken for values."""
    slots = len(places_by_colour) + 1
    height = min(_CROSS_SPACING * slots, _TALLEST_STRIP)
    ax.add_artist(Rectangle((0, 0), 1, height, transform=ax.transAxes, color="0.93", linewidth=0, zorder=0))
    for slot, (colour, places) in enumerate(places_by_colour.items(), 1):
        ax.plot(places, [height * slot / slots] * len(places), "x", color=colour, transform=ax.get_xaxis_transform())
    # A margin is a share of the data's range, and is added at both ends.
    clear = height + 0.02
    ax.margins(y=clear / (1 - 2 * clear))


def _add_legend(ax: Axes, rows: Sequence[Row], y: str) -> None:
    """The keys are empty lines on the axes, so that a user's later call of `legend` keeps them."""
    is_of_fit = y.startswith(("relaxation_time", "depth_for_"))
    lacking = [row for row in rows if row.get(y) is None]
    why_missing = {_why_missing(row, is_of_fit=is_of_fit) for row in lacking}
    why_short = {row["reason"] for row in rows if row.get(y) is not None and not row["met_goal"]}
    for marker, heading, reasons in (("x", "no value", why_missing), ("o", "short of the goal", why_short)):
        if reasons:
            label = fill(f"{heading}: {', '.join(sorted(reasons)).replace('_', ' ')}", 26)
            ax.errorbar([], [], marker=marker, linestyle="", color=_GREY, markersize=5, mfc="white", label=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def _why_missing(row: Row, *, is_of_fit: bool) -> str:
    if is_of_fit and row["relaxation_reason"] and row["reason"] != "trapped":
        return str(row["relaxation_reason"])
    return "not measured" if row["met_goal"] else str(row["reason"])


def _label(column: str) -> str:
    error = column.removeprefix("depth_for_")
    if error != column and error.replace(".", "").isdecimal():
        return f"depth for {100 * float(error):g}% (steps)"
    return _LABELS.get(column, _escaped(column.replace("_", " ").strip()))


def _value_text(value: Any) -> str:
    return _escaped(f"{value:.10g}" if isinstance(value, float) else str(canonical(value)))


def _escaped(text: str) -> str:
    """A dollar sign in a user's text must not begin a formula."""
    return text.replace("$", r"\$")
