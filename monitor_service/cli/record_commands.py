"""The commands that take a saved record: `check`, `plot` and `push`."""

import os
import signal
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service.checking import judge_file
from monitor_service.cli.exits import finish, print_json, status_json
from monitor_service.cli.options import (
    Detail,
    IfExistsFlag,
    Json,
    Monitor,
    RecordPath,
    dialect_options,
    monitor_client,
    with_groups,
)
from monitor_service.cli.rule_flags import RuleSettings, rule_settings
from monitor_service.client.monitor import MonitorClient
from monitor_service.client.run import Run
from monitor_service.plotting import plot_run
from monitor_service.records.dialect import Dialect
from monitor_service.report.rows import describe
from monitor_service.report.terminal import Progress, print_report, say
from monitor_service.rule.base import Rule
from monitor_service.transfer import push_record
from monitor_service.wire.transport import DEFAULT_ADDRESS

# A file that is read sooner than this needs no progress.
_QUIET_SECONDS = 2.0


class _SlowProgress:
    """Shows nothing for a file that is read quickly."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._progress: Progress | None = None

    def __call__(self, rule: Rule) -> None:
        if time.monotonic() - self._began > _QUIET_SECONDS and not rule.status.should_stop:
            self._progress = self._progress or Progress(rule.config)
            self._progress(rule.status)


@with_groups(settings=rule_settings, dialect=dialect_options)
def check(
    file: RecordPath,
    settings: RuleSettings,
    dialect: Dialect,
    final: Annotated[bool, typer.Option("--final", help="Evaluate once, at the last event.")] = False,
    detail: Detail = False,
    as_json: Json = False,
) -> None:
    """Apply the rule to a saved record, with no server."""
    rule = judge_file(file, settings, dialect, final=final, on_batch=_SlowProgress())
    status = rule.with_detail(rule.status) if detail else rule.status
    if as_json:
        print_json(status_json(status))
    else:
        print_report(describe(status, rule.config), status, rule.config)
    finish(status)


@with_groups(settings=rule_settings, dialect=dialect_options)
def plot(
    source: Annotated[
        str, typer.Argument(metavar="NAME_OR_FILE", help="A run, or a saved record with a rule.", show_default=False)
    ],
    settings: RuleSettings,
    dialect: Dialect,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.", show_default=False)],
    view: Annotated[
        list[str] | None,
        typer.Option(
            help="A reading's name, relaxation, labels, history, region, histogram or depth; may be repeated. "
            "Default: all."
        ),
    ] = None,
    title: Annotated[str, typer.Option(help="Plain text above the figure.", show_default=False)] = "",
    monitor: Monitor = DEFAULT_ADDRESS,
) -> None:
    """Draw a run or a saved record, for a paper."""
    # A run has its own rule, so a rule means a file. Unlike Path's, this test is content with any run's name.
    is_file = bool(settings) or source == "-" or os.path.isfile(source)  # noqa: PTH113
    with nullcontext() if is_file else monitor_client(monitor) as client:
        plot_run(source, client=client, views=view or (), title=title, output=output, dialect=dialect, **settings)


class _Watcher:
    """Keeps the run, so that a push that is interrupted can still be reported."""

    def __init__(self) -> None:
        self.run: Run | None = None
        self._progress: Progress | None = None

    def __call__(self, run: Run) -> None:
        if self._progress is None:
            self.run, self._progress = run, Progress(run.info.config, warnings=False)
        else:
            self._progress(run.status)


@with_groups(settings=rule_settings, dialect=dialect_options)
def push(
    file: RecordPath,
    settings: RuleSettings,
    dialect: Dialect,
    name: Annotated[str, typer.Option("--run", help="The run to create or resume.", show_default=False)],
    if_exists: IfExistsFlag = "resume",
    follow: Annotated[bool, typer.Option("--follow", help="Keep reading as the file grows, until the stop.")] = False,
    source: Annotated[
        str | None, typer.Option(help="For an ensemble, what tells this file from others. Default: its name.")
    ] = None,
    monitor: Monitor = DEFAULT_ADDRESS,
    patience: Annotated[float, typer.Option(help="Seconds to wait for a monitor that is away.")] = 60.0,
    as_json: Json = False,
) -> None:
    """Send a saved or growing record to a monitor."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if follow and str(file) != "-" and not file.exists():
        say(f"Waiting for {file} to appear.")
    watcher = _Watcher()
    options: dict[str, Any] = {"follow": follow, "source": source, "if_exists": if_exists, "dialect": dialect}
    with MonitorClient(monitor, patience=patience) as client, suppress(KeyboardInterrupt):
        push_record(client, file, name, on_status=watcher, **options, **settings)
    if (run := watcher.run) is None:
        raise typer.Exit(3)
    status, config, name = run.status, run.info.config, run.info.name
    if as_json:
        print_json(status_json(status) | {"name": name})
    else:
        print_report([("Run", name), *describe(status, config)], status, config)
    finish(status)
