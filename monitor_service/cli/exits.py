"""How a command starts, prints JSON and ends.

The exit code is 0 if done or the goal is met, 3 if ended short of the goal, 2 for bad input, and 1 for anything else.
"""

import io
import json
import logging
import sys
from dataclasses import asdict
from importlib.metadata import version
from typing import Annotated, Any, NoReturn

import typer

from monitor_service.errors import (
    ConfigMismatchError,
    ContradictionError,
    InvalidInputError,
    MonitorError,
    RunExistsError,
    UnknownRunError,
)
from monitor_service.report.terminal import printable, say
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo

_BAD_INPUT = (InvalidInputError, UnknownRunError, ConfigMismatchError, ContradictionError, RunExistsError)


class _PlainFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(record.message)


def new_app(summary: str) -> typer.Typer:
    app = typer.Typer(help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def options(
        _: Annotated[
            bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        pass

    return app


def run_app(app: typer.Typer) -> None:
    """Run a command, and turn an error that a user can act on into one line and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        # A log or a console in a legacy code page has no Λ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    logging.basicConfig()
    logging.getLogger().handlers[0].setFormatter(_PlainFormatter())
    try:
        app()
    except (MonitorError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, _BAD_INPUT) else 1)


def finish(status: Status) -> NoReturn:
    raise typer.Exit(0 if status.met_goal else 3)


def _show_version(asked: bool) -> None:
    if asked:
        print(version("gibbs-monitor"))
        raise typer.Exit


def status_json(status: Status) -> dict[str, Any]:
    return asdict(status)


def run_json(run: RunInfo) -> dict[str, Any]:
    return status_json(run.status) | {
        "name": run.name,
        "id": run.id,
        "config": run.config.model_dump(),
        "tags": dict(run.tags),
        "created_at": run.created_at.isoformat(),
        "last_event_at": run.last_event_at.isoformat() if run.last_event_at else None,
    }


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))
