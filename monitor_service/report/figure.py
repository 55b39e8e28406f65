"""Charts as a figure for print. Importing this needs matplotlib."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from string import ascii_lowercase
from textwrap import fill
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor_service.report.drawing import Chart, Mark

# From Okabe and Ito's palette, which survives colour blindness.
_COLOURS = {"record": "#0072b2", "tolerance": "#009e73", "contrast": "#d55e00", "aside": "#8a8f98"}
_SHAPES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.1},
    "dashes": {"linewidth": 1.1, "linestyle": "--"},
    "dots": {"linestyle": "", "marker": "o", "markersize": 3.5},
    "cross": {"linestyle": "", "marker": "+", "markersize": 7},
    "limits": {"linestyle": "", "marker": "v", "markersize": 3.5},
}
# Journals refuse Type 3 fonts, which are the default. The salt makes an SVG's ids the same each time.
_STYLE = {"font.size": 8, "pdf.fonttype": 42, "svg.hashsalt": "gibbs-monitor", "axes.linewidth": 0.6}
_UNDATED: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
# One column of a two-column journal, in inches.
_PANEL_WIDTH, _PANEL_HEIGHT = 3.4, 2.7
# A longer legend would hide the data, and goes beneath its panel.
_MOST_KEYS_WITHIN = 6
# A legend takes up to about this share of a panel's width, so a line further in leaves room beside it.
_NEAR_SIDE = 0.45
_BENEATH: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25), "ncols": 4, "columnspacing": 0.4}


class RunFigure(Figure):
    """A figure that keeps its style when it is saved, and that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _styled():
            super().savefig(*arguments, **options)

    def as_bytes(self, file_format: str, dpi: int = 300) -> bytes:
        """A PNG, SVG or PDF file, with no date in it."""
        file = io.BytesIO()
        self.savefig(file, format=file_format, dpi=dpi, metadata=_UNDATED[file_format])
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.as_bytes("png", dpi=120)


@contextmanager
def _styled() -> Iterator[None]:
    """The user's matplotlibrc is left out, since it may send all text through TeX."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # A title in a script that the font lacks would warn once for each character.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def draw(charts: Sequence[Chart], title: str) -> RunFigure:
    with _styled():
        names = [chart.name for chart in charts]
        if len(names) % 2 and len(names) > 1:
            # One panel takes a whole row: a chain's history, or else the last.
            names = [names[0], *names] if names[0] == "history" else [*names, names[-1]]
        rows = [names[k : k + 2] for k in range(0, len(names), 2)]
        figure = RunFigure((_PANEL_WIDTH * len(rows[0]), _PANEL_HEIGHT * len(rows)), layout="constrained")
        mosaic: Any = rows
        panels = figure.subplot_mosaic(mosaic)
        for number, chart in enumerate(charts):
            letter = ascii_lowercase[number % 26] * (number // 26 + 1)
            panels[chart.name].set_title(
                f"({letter}) " * (len(charts) > 1) + _typeset(chart.title), loc="left", fontsize=9
            )
            _draw_chart(panels[chart.name], chart)
        if title:
            figure.suptitle(fill(title, 48 * len(rows[0])), parse_math=False, fontsize=9)
        return figure


def _draw_chart(panel: Axes, chart: Chart) -> None:
    if chart.x is None or chart.y is None:
        panel.set(xticks=[], yticks=[])
        panel.text(0.5, 0.5, fill(_typeset(chart.caption), 40), ha="center", va="center", color=_COLOURS["aside"])
        return
    for letter, axis in (("x", chart.x), ("y", chart.y)):
        panel.set(**{f"{letter}scale": "log" if axis.log else "linear"})
        getattr(panel, f"set_{letter}ticks")(
            [tick for tick, _ in axis.ticks], [_typeset(text) for _, text in axis.ticks]
        )
        panel.set(**{f"{letter}lim": (axis.low, axis.high), f"{letter}label": _typeset(axis.label)})
    panel.minorticks_off()
    for mark in chart.marks:
        _draw_mark(panel, mark)
    labelled = sum(bool(mark.label) for mark in chart.marks)
    place = _BENEATH if labelled > _MOST_KEYS_WITHIN else _beside_upright_lines(panel, chart)
    panel.legend(fontsize=7, frameon=False, handlelength=1.6, **place)


def _beside_upright_lines(panel: Axes, chart: Chart) -> dict[str, Any]:
    """The legend's room, which ends at an upright dashed line near either side. Matplotlib would let one cross it."""
    left, right = 0.0, 1.0
    for mark in chart.marks:
        if mark.shape == "dashes" and len({across for across, _ in mark.paths[0]}) == 1:
            share = (panel.transScale + panel.transLimits).transform(mark.paths[0][0])[0]
            left, right = share if share < _NEAR_SIDE else left, share if share > 1 - _NEAR_SIDE else right
    return {"loc": "best", "bbox_to_anchor": (left, 0, right - left, 1)}


def _draw_mark(panel: Axes, mark: Mark) -> None:
    colour = mark.colour or _COLOURS[mark.role]
    for index, path in enumerate(mark.paths):
        across, up = zip(*path, strict=True)
        label = "" if index else _typeset(mark.label)
        if mark.shape == "area":
            panel.fill(across, up, facecolor=f"{colour}38", edgecolor=colour, linewidth=0.8, label=label)
        else:
            beneath = mark.role == "aside"
            panel.plot(across, up, color=colour, label=label, zorder=2 - beneath / 2, **_SHAPES[mark.shape])


def _typeset(label: str) -> str:
    """A dollar sign in a user's name for a start, a label or a reading must not begin a formula."""
    return label.replace("$", r"\$").replace("R_Λ", r"$R_\Lambda$")
