"""The commands that read, watch and manage the runs of a monitor."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from monitor_service.cli.exits import finish, print_json, run_json
from monitor_service.cli.options import Detail, Json, Monitor, RunName, monitor_client, with_groups
from monitor_service.client.monitor import MonitorClient
from monitor_service.files.source import check_output_name
from monitor_service.records.config_file import write_config
from monitor_service.report.rows import checkpoint_rows, describe, progress_rows
from monitor_service.report.terminal import (
    Progress,
    print_report,
    print_rows,
    printable,
    say,
    status_line,
    terminal_width,
)
from monitor_service.report.words import advice_phrase, banner, depth_phrase, number
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.transfer import export_run
from monitor_service.wire.transport import DEFAULT_ADDRESS

_connected = with_groups(client=monitor_client)


@_connected
def runs(client: MonitorClient, as_json: Json = False) -> None:
    """List the runs."""
    with client:
        found = list(client.list_runs())
    if as_json:
        print_json({"runs": [run_json(run) for run in found]})
    elif found:
        heads = "NAME", "DECISION", "REASON", "EVENTS", "R_Λ", "LAST EVENT", "WARNINGS", "DEPTH", "ADVICE"
        print_rows([heads, *map(_row, found)])
    else:
        print("There are no runs.")


@_connected
def status(name: RunName, client: MonitorClient, detail: Detail = False, as_json: Json = False) -> None:
    """Show a run's verdict."""
    with client:
        _show(client.get_run(name, detail=detail), as_json)


@_connected
def cancel(name: RunName, client: MonitorClient, as_json: Json = False) -> None:
    """Tell a run's sampler to stop. The record is kept."""
    with client:
        _show(client.cancel_run(name), as_json)


@_connected
def delete(name: RunName, client: MonitorClient, as_json: Json = False) -> None:
    """Remove a run and its record, for good."""
    with client:
        client.delete_run(name)
    if as_json:
        print_json({"deleted": name})
    else:
        print(f"Deleted {name}.")


@_connected
def export(
    name: RunName,
    client: MonitorClient,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv or .parquet file, or - for stdout.")] = Path(
        "-"
    ),
    save_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save the run's settings, for check --config.")
    ] = None,
) -> None:
    """Save a run's record, with the columns omega, label and step, and an ensemble's group, depth and shots."""
    if save_config is not None:
        check_output_name(save_config, ".json")
    with client:
        config = client.get_run(name).config
        events = export_run(client, name, sys.stdout if output == Path("-") else output)
    if save_config is not None:
        write_config(config, save_config)
    say(f"Wrote {events:,} events.")


@_connected
def resend(client: MonitorClient, as_json: Json = False) -> None:
    """Send the events that samplers have left in the spool."""
    with client:
        sent = client.send_unsent()
    if as_json:
        print_json({"sent": sent})
    elif sent:
        print_rows([("RUN", "EVENTS SENT"), *((name, f"{events:,}") for name, events in sent.items())])
    else:
        print("There is nothing to send.")


def _show(run: RunInfo, as_json: bool) -> None:
    if as_json:
        print_json(run_json(run))
        return
    tags = [("Tag", f"{key} = {value}") for key, value in sorted(run.tags.items())]
    rows = [("Run", run.name), *describe(run.status, run.config), ("Last event", _time(run.last_event_at)), *tags]
    print_report(rows, run.status, run.config)


def _row(run: RunInfo) -> tuple[str, ...]:
    state = run.status
    radius = number(state.checkpoint.outer_radius) if state.checkpoint else "-"
    codes = ",".join(warning.code for warning in state.warnings)
    advice = "" if state.advice is None else advice_phrase(state)
    progress = f"{state.events:,}", radius, _time(run.last_event_at)
    return run.name, state.decision, state.reason, *progress, codes, depth_phrase(state), advice


def _time(moment: datetime | None) -> str:
    return "-" if moment is None else f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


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
