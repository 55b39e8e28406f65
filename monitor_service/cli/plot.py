"""`gibbs-monitor plot`."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Monitor, dialect_options, monitor_client
from monitor_service.cli.rule_flags import RuleSettings, rule_settings
from monitor_service.plotting import plot_run
from monitor_service.records.dialect import Dialect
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
    # A run has its own rule, so a rule means a file. Unlike Path's, this test is content with any run's name.
    is_file = bool(settings) or source == "-" or os.path.isfile(source)  # noqa: PTH113
    with nullcontext() if is_file else monitor_client(monitor) as client:
        plot_run(source, client=client, views=view or (), title=title, output=output, dialect=dialect, **settings)
