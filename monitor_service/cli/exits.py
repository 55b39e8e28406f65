"""How a command starts and ends: 0 done or goal met, 3 ended short of the goal, 2 bad input, 1 anything else."""

import io
import logging
import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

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
