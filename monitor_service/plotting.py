"""Figures of runs and of saved records."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from monitor_service.checking import judge_file
from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.model.config import RunConfig, given_settings
from monitor_service.model.verdict import Checkpoint
from monitor_service.records.array_tables import Frame
from monitor_service.records.dialect import Dialect
from monitor_service.report.charts import charts
from monitor_service.report.drawing import Chart
from monitor_service.rule.base import Rule
from monitor_service.rule.history import thin
from monitor_service.run_info import RunInfo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from monitor_service.client.monitor import MonitorClient

_FORMATS = (".png", ".svg", ".pdf")


def plot_run(
    source: str | Path | Frame | Rule | RunInfo,
    config: RunConfig | None = None,
    *,
    client: "MonitorClient | None" = None,
    views: Sequence[str] = (),
    title: str = "",
    output: str | Path | None = None,
    checkpoints: Iterable[Checkpoint] = (),
    dialect: Dialect | None = None,
    **settings: Any,
) -> "Figure":
    """Draw a run, as `gibbs-monitor plot` does. It needs the extra `plot`.

    Args:
        source: A saved record or a DataFrame; the name of a run on `client`; a `ChainRule` or an `EnsembleRule`; or a
            run as `get_run(name, detail=True)` gives it.
        config: What to judge a saved record by.
        client: The monitor that has the run.
        views: The names of the panels to draw. By default all are drawn.
        title: Plain text above the figure.
        output: A .png, .svg or .pdf file to save it in.
        checkpoints: The checkpoints of a run that is given as a `RunInfo`.
        dialect: How to read a file that does not speak for itself.
        settings: Fields of `RunConfig`, which override `config`.

    Returns:
        A matplotlib figure, which a notebook shows.
    """
    if output is not None and Path(output).suffix.lower() not in _FORMATS:
        raise InvalidInputError(f"--output is {str(output)!r}; it must end in .png, .svg or .pdf", field="output")
    with needs_extra():
        import matplotlib  # noqa: F401  Asked for by itself, so that it is the module that an error names.

        from monitor_service.report.figure import draw
    if isinstance(source, str) and client is not None:
        checkpoints = client.read_checkpoints(source)
        source = client.get_run(source, detail=True)
    elif not isinstance(source, Rule | RunInfo):
        source = judge_file(source, given_settings(config, settings), dialect or Dialect())
    if isinstance(source, Rule):
        found = charts(source.with_detail(source.status), source.config, thin(source.checkpoints))
    else:
        found = charts(source.status, source.config, thin(checkpoints))
    figure = draw(_chosen(found, views) if views else found, title)
    if output is not None:
        try:
            Path(output).write_bytes(figure.as_bytes(Path(output).suffix.lower().removeprefix(".")))
        except OSError as error:
            raise InvalidInputError(f"cannot write {output}: {error.strerror}", field="output") from None
    return figure


def _chosen(found: list[Chart], names: Sequence[str]) -> list[Chart]:
    by_name = {chart.name: chart for chart in found}
    for name in names:
        if name not in by_name:
            raise InvalidInputError(f"--view is {name!r}; this record has {', '.join(by_name)}", field="view")
    return [by_name[name] for name in dict.fromkeys(names)]
