"""`gibbs-monitor push`."""

import signal
from contextlib import suppress
from typing import Annotated, Any

import typer

from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import IfExistsFlag, Json, Monitor, RecordPath, dialect_options
from monitor_service.cli.report import print_json, status_json
from monitor_service.cli.rule_flags import RuleSettings, rule_settings
from monitor_service.client.monitor import MonitorClient
from monitor_service.client.run import Run
from monitor_service.records.dialect import Dialect
from monitor_service.report.rows import describe
from monitor_service.report.terminal import Progress, print_report, say
from monitor_service.transfer import push_record
from monitor_service.wire.channel import DEFAULT_ADDRESS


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
