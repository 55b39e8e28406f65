"""`gibbs-monitor plot`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.check import judge_file
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Monitor, RuleSettings, dialect_options, monitor_client, rule_settings
from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.records.dialect import Dialect
from monitor_service.views.charts import Chart, charts
from monitor_service.views.thinning import thin
from monitor_service.wire.channel import DEFAULT_ADDRESS


@with_groups(settings=rule_settings, dialect=dialect_options)
def plot(
    source: Annotated[
        str, typer.Argument(metavar="NAME_OR_FILE", help="A run, or a saved record with a rule.", show_default=False)
    ],
    settings: RuleSettings,
    dialect: Dialect,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.", show_default=False)],
    view: Annotated[
        list[str] | None, typer.Option(help="history, region, histogram or depth; may be repeated. Default: all.")
    ] = None,
    title: Annotated[str, typer.Option(help="Plain text above the figure.", show_default=False)] = "",
    monitor: Monitor = DEFAULT_ADDRESS,
) -> None:
    """Draw a run or a saved record, for a paper."""
    file_format = output.suffix.lower().removeprefix(".")
    if file_format not in ("png", "svg", "pdf"):
        raise InvalidInputError(f"--output is {str(output)!r}; it must end in .png, .svg or .pdf", field="output")
    with needs_extra():
        import matplotlib  # noqa: F401  Asked for by itself, so that it is the module that an error names.

        from monitor_service.views.figure import draw
    # A run has its own rule, so a rule means a file. Unlike Path's, this test is content with any run's name.
    saved = bool(settings) or source == "-" or os.path.isfile(source)  # noqa: PTH113
    found = _file_charts(Path(source), settings, dialect) if saved else _run_charts(source, monitor)
    figure = draw(_chosen(found, view) if view else found, title, file_format)
    try:
        output.write_bytes(figure)
    except OSError as error:
        raise InvalidInputError(f"cannot write {output}: {error.strerror}", field="output") from None


def _file_charts(path: Path, settings: RuleSettings, dialect: Dialect) -> list[Chart]:
    rule = judge_file(path, settings, dialect)
    return charts(rule.with_detail(rule.status), rule.config, thin(rule.checkpoints))


def _run_charts(name: str, monitor: str) -> list[Chart]:
    with monitor_client(monitor) as client:
        run = client.get_run(name, detail=True)
        return charts(run.status, run.config, thin(client.read_checkpoints(name)))


def _chosen(found: list[Chart], names: list[str]) -> list[Chart]:
    by_name = {chart.name: chart for chart in found}
    for name in names:
        if name not in by_name:
            raise InvalidInputError(f"--view is {name!r}; this record has {', '.join(by_name)}", field="view")
    return [by_name[name] for name in dict.fromkeys(names)]
