"""The commands that read and manage the runs of a monitor."""

import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Detail, Json, RunName, monitor_client
from monitor_service.cli.report import print_json, run_json
from monitor_service.client.monitor import MonitorClient
from monitor_service.files.kinds import check_output_name
from monitor_service.records.config_file import write_config
from monitor_service.report.rows import describe
from monitor_service.report.terminal import print_report, print_rows, say
from monitor_service.report.words import advice_phrase, depth_phrase, number
from monitor_service.run_info import RunInfo
from monitor_service.transfer import export_run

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
