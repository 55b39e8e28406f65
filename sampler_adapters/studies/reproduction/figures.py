"""The paper's two figures, at the width of a two-column page."""

import io
from pathlib import Path
from typing import Any

from sampler_adapters.extras import needs_extra
from sampler_adapters.studies.reproduction.cases import CONFIDENCE, FAMILIES, FAMILY_NAMES
from sampler_adapters.studies.reproduction.summary import Results
from sampler_adapters.tasks.folder import write_atomically

with needs_extra():
    import matplotlib
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import FuncFormatter

_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    # Journals refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}
_MARKERS = "os^Dv<>"


def draw_figures(results: Results, output: Path) -> list[Path]:
    """Writes each figure as a PDF and a PNG, and returns the files."""
    paths = []
    with matplotlib.rc_context(_STYLE):
        for name, figure in (("co-decay", _co_decay(results)), ("stopping-times", _stopping_times(results))):
            # With no date in them, the same results give the same files.
            for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", None)):
                content = io.BytesIO()
                figure.savefig(content, format=suffix, dpi=150, metadata=metadata)
                paths.append(output / f"{name}.{suffix}")
                write_atomically(paths[-1], content.getvalue())
                # Laying a figure out takes longer than drawing it, and once serves both formats.
                figure.set_layout_engine("none")
    return paths


def _co_decay(results: Results) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    grid = figure.subplots(len(FAMILIES), len(results.design.betas), sharex=True, sharey=True, squeeze=False)
    # Relaxation times differ tenfold, and a linear scale would give the fast cases one colour.
    times = PowerNorm(0.5, 0, max(row.exact.relaxation_time for row in results.cases))
    for panels, family in zip(grid, FAMILIES, strict=True):
        for axes, beta in zip(panels, results.design.betas, strict=True):
            rows = [row for row in results.cases if (row.case.family, row.case.beta) == (family, beta)]
            handles = []
            for index, row in enumerate(rows):
                exact, marker = row.exact, _MARKERS[index % len(_MARKERS)]
                points = exact.distances, exact.energy_errors
                axes.plot(*points, color="0.75", linewidth=0.5, zorder=1)
                axes.scatter(*points, c=exact.times, norm=times, cmap="viridis", marker=marker, s=11, linewidths=0)
                label = rf"$n={row.case.qubits}$, $t_\mathrm{{max}}={exact.relaxation_time:.0f}$"
                handles.append(Line2D([], [], color="0.3", marker=marker, markersize=3, linestyle="", label=label))
            axes.axvline(rows[0].case.tolerance, color="0.5", linestyle=":", linewidth=0.8)
            axes.set(xscale="log", yscale="log", title=rf"{FAMILY_NAMES[family]}, $\beta={beta:g}$")
            axes.legend(handles=handles, loc="upper left", fontsize=7, handlelength=0.8, handletextpad=0.3, borderpad=0)
            axes.margins(y=0.1)
    figure.supxlabel(r"Target distance $D_\Lambda(t)$; dotted, the tolerance $P_\Lambda$", fontsize=9)
    figure.supylabel(r"Energy error $\varepsilon_E(t)$", fontsize=9)
    figure.colorbar(ScalarMappable(times, "viridis"), ax=grid, label="Lindblad time $t$", aspect=35, pad=0.02)
    return figure


def _stopping_times(results: Results) -> Figure:
    design = results.design
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    grid = figure.subplots(len(FAMILIES), len(design.qubits), sharex=True, sharey="row", squeeze=False)
    for panels, family in zip(grid, FAMILIES, strict=True):
        for axes, qubits in zip(panels, design.qubits, strict=True):
            rows, scale = results.series(family, qubits), results.scales[family]
            style = {"markersize": 3.5, "linewidth": 1}
            relaxation = [row.exact.relaxation_time for row in rows]
            axes.plot(design.betas, relaxation, "s--", color="#D55E00", label="Relaxation time $O_c$", **style)
            axes.errorbar(
                design.betas,
                [row.chains.mean_steps / scale for row in rows],
                [row.chains.half_width / scale for row in rows],
                fmt="o-",
                color="#0072B2",
                capsize=2.5,
                label=rf"Calibrated mean stopping time $\widetilde{{S}}_c$, {CONFIDENCE:.0%} interval",
                **style,
            )
            axes.set_yscale("log", base=2)
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.set(xticks=design.betas, title=f"{FAMILY_NAMES[family]}, $n={qubits}$")
            axes.margins(0.08)
    figure.supxlabel(r"Inverse temperature $\beta$", fontsize=9)
    figure.supylabel("Lindblad time", fontsize=9)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
