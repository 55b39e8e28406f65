"""`gibbs-monitor push`."""

import signal
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service.cli.check import config_for
from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import (
    IfExistsFlag,
    Json,
    Monitor,
    RecordPath,
    RuleSettings,
    dialect_options,
    rule_settings,
)
from monitor_service.cli.progress import Progress
from monitor_service.cli.report import print_json, print_report, status_json
from monitor_service.cli.stderr import say
from monitor_service.client.monitor import MonitorClient
from monitor_service.client.run import Run
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from monitor_service.views.words import describe
from monitor_service.wire.channel import DEFAULT_ADDRESS

_POLL_SECONDS = 0.1


class _StoppedError(Exception):
    """Ends the following of a file."""


class _Pusher:
    """Every push gives the file from its start. The monitor checks what it has, so any push can be run again."""

    def __init__(self, client: MonitorClient, name: str, source: str | None, if_exists: Any) -> None:
        self._if_exists = if_exists
        self.run: Run | None = None
        self._client, self._name, self._source = client, name, source

    def push(self, path: Path, settings: RuleSettings, dialect: Dialect, *, follow: bool) -> None:
        labels = settings.get("labels", ())
        if follow and str(path) != "-" and not path.exists():
            say(f"Waiting for {path} to appear.")
            while not path.exists():
                self._wait()
        elif not follow and path.is_file():
            # A fault on the last line must not leave the rest stored. A pipe cannot be read twice.
            record = RecordFile(path, replace(dialect, note=lambda _: None), labels)
            deque(record.batches(config_for(record, settings)), maxlen=0)
        record = RecordFile(path, dialect, labels, self._wait if follow else None)
        config = config_for(record, settings)
        source = self._source or (path.name if config.kind == "ensemble" else None)
        self.run = run = self._client.open_run(
            self._name, config, source=source, from_start=True, if_exists=self._if_exists
        )
        progress, stopped = Progress(config), False
        for batch in record.batches(config):
            run.record_batch(batch)
            status = run.flush()
            if not stopped:
                progress(status)
            stopped = status.should_stop
            # A file is followed to its present end. A pipe has none.
            if stopped and follow and not path.is_file():
                return

    def _wait(self) -> None:
        if self.run is not None and self.run.should_stop:
            raise _StoppedError
        time.sleep(_POLL_SECONDS)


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
    with MonitorClient(monitor, patience=patience) as client:
        pusher = _Pusher(client, name, source, if_exists)
        with suppress(_StoppedError, KeyboardInterrupt):
            pusher.push(file, settings, dialect, follow=follow)
    if pusher.run is None:
        raise typer.Exit(3)
    status, config, name = pusher.run.status, pusher.run.info.config, pusher.run.info.name
    if as_json:
        print_json(status_json(status) | {"name": name})
    else:
        print_report([("Run", name), *describe(status, config)], status, config)
    finish(status)
