"""`gibbs-monitor watch`."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Annotated

import typer
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from monitor_service.cli.exits import finish
from monitor_service.cli.options import Json, Monitor, RunName
from monitor_service.cli.report import print_json, run_json
from monitor_service.client.monitor import MonitorClient
from monitor_service.report.rows import checkpoint_rows, describe, progress_rows
from monitor_service.report.terminal import Progress, print_report, printable, status_line, terminal_width
from monitor_service.report.words import banner
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.wire.channel import DEFAULT_ADDRESS

_COLOURS = {"good": "green", "busy": "blue", "trouble": "yellow", "ended": "default"}


def watch(
    name: RunName,
    monitor: Monitor = DEFAULT_ADDRESS,
    patience: Annotated[float, typer.Option(help="Seconds to wait for a monitor that is away.")] = 60.0,
    as_json: Json = False,
) -> None:
    """Follow a run until it stops. Ctrl-C leaves the run as it is."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run = None
    with suppress(KeyboardInterrupt), MonitorClient(monitor, patience=patience) as client:
        run = client.get_run(name)
        with _live(run) if terminal_width() else nullcontext(Progress(run.config)) as show:
            for run in client.watch_run(name):
                show(run.status)
    if run is None:
        raise typer.Exit(3)
    if as_json:
        print_json(run_json(run))
    else:
        print_report([("Run", run.name), *describe(run.status, run.config)], run.status, run.config)
    finish(run.status)


@contextmanager
def _live(run: RunInfo) -> Iterator[Callable[[Status], None]]:
    """The view is erased at the end, where the report takes its place."""
    console = Console(stderr=True)
    with Live(_screen(run, run.status), console=console, transient=True) as live, ExitStack() as stack:
        # The client logs that it has lost the monitor. Only what goes through the new stderr lands above the view.
        for handler in logging.getLogger().handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is console.file:
                stack.callback(handler.setStream, handler.setStream(sys.stderr))
        yield lambda status: live.update(_screen(run, status))


def _screen(run: RunInfo, status: Status) -> Group:
    """All of it is `Text`, since rich takes a plain string for markup."""
    _, sentence, tone = banner(status, run.config)
    table = Table.grid(padding=(0, 2))
    for heading, phrase, _ in progress_rows(status, run.config) + checkpoint_rows(status, run.config):
        table.add_row(Text(heading, "dim"), Text(printable(phrase)))
    return Group(
        Text(run.name, "bold"),
        Text(sentence, _COLOURS[tone]),
        Text(status_line(status, run.config, bar=True).strip() + "\n"),
        table,
        *(Text(printable(f"{warning.code}: {warning.message}"), "yellow") for warning in status.warnings),
    )
