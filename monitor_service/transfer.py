"""Between files and a monitor's runs."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

from monitor_service.checking import config_for
from monitor_service.client.monitor import MonitorClient
from monitor_service.client.opening import IfExists
from monitor_service.client.run import Run
from monitor_service.errors import InvalidInputError
from monitor_service.files.source import check_output_name
from monitor_service.model.config import RunConfig, given_settings
from monitor_service.model.goals import goal_named
from monitor_service.records.array_tables import Frame, collected
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from monitor_service.records.writer import OPTIONAL_COLUMNS, replacing, write_parquet, write_record

_POLL_SECONDS = 0.1


class _StoppedError(Exception):
    """Ends the following of a file."""


def push_record(
    client: MonitorClient,
    path: str | Path | Frame,
    name: str,
    config: RunConfig | None = None,
    *,
    follow: bool = False,
    source: str | None = None,
    if_exists: IfExists = "resume",
    dialect: Dialect | None = None,
    on_status: Callable[[Run], None] = lambda _: None,
    **settings: Any,
) -> Run:
    """Send a saved record to a run, as `gibbs-monitor push` does.

    Every push gives the file from its start, and the monitor checks what it has, so any push can be made again.

    Args:
        client: The monitor.
        path: A file or a DataFrame, as `read_record` takes them.
        name: The run to create or resume.
        config: What to judge it by.
        follow: Wait for the file to appear, and read on as it grows, until the monitor says stop.
        source: For an ensemble, what tells this file from others. By default it is the file's name.
        if_exists: As for `MonitorClient.open_run`.
        dialect: How to read a file that does not speak for itself.
        on_status: Is given the run once it is open, and after each answer up to its stop.
        settings: Fields of `RunConfig`, which override `config`.

    Returns:
        The run, closed.
    """
    dialect, settings = dialect or Dialect(), given_settings(config, settings)
    file = Path(path) if isinstance(path, str | PathLike) else None
    if follow and file is None:
        raise InvalidInputError("only a file can be followed", field="follow")
    labels, run = settings.get("labels", ()), None

    def wait() -> None:
        if run is not None and run.should_stop:
            raise _StoppedError
        time.sleep(_POLL_SECONDS)

    while follow and file is not None and str(file) != "-" and not file.exists():
        wait()
    if file is None:
        # A query is run once, though its rows are read twice.
        path = collected(path)
    is_pipe = file is not None and not file.is_file()
    if not (follow or is_pipe):
        # A fault on the last line must not leave the rest stored. A pipe cannot be read twice.
        record = RecordFile(path, replace(dialect, note=lambda _: None), labels)
        deque(record.batches(config_for(record, settings)), maxlen=0)
    record = RecordFile(path, dialect, labels, wait if follow else None)
    config = config_for(record, settings)
    source = source or ((file.name if file else "DataFrame") if config.kind == "ensemble" else None)
    run = client.open_run(name, config, source=source, from_start=True, if_exists=if_exists)
    with run, suppress(_StoppedError):
        on_status(run)
        had_stopped = False
        for batch in record.batches(config):
            run.record_batch(batch)
            has_stopped = run.flush().should_stop
            if not had_stopped:
                on_status(run)
            had_stopped = has_stopped
            # A file is followed to its present end. A pipe has none.
            if has_stopped and follow and is_pipe:
                break
    return run


def export_run(client: MonitorClient, name: str, output: str | Path | TextIO) -> int:
    """Save a run's record as CSV or Parquet. Either reads back bit for bit.

    Args:
        client: The monitor.
        name: The run.
        output: A path, which is written whole or not at all, or an open text file. A name that ends in `.parquet`
            gives Parquet, and one that names another format, such as `.xlsx`, is refused.

    Returns:
        The number of events.
    """
    if isinstance(output, str | Path):
        check_output_name(output, ".csv", ".parquet", ".pq")
    config = client.get_run(name).config
    # With starts, a later page may have a column that the first lacks.
    more, tests_balance = None, goal_named(config.goal).tests_balance
    if config.starts or not tests_balance:
        has_pairs = any(getattr(page, "pair", None) is not None for page in client.read_events(name))
        is_wanted = {"pair": has_pairs, "weight": not tests_balance}
        more = [each for each in OPTIONAL_COLUMNS if is_wanted.get(each, True)]
    write = partial(write_record, batches=client.read_events(name), with_steps_done=config.needs_steps, more=more)
    if not isinstance(output, str | Path):
        return write(output)
    try:
        with replacing(Path(output)) as file:
            if Path(output).suffix.lower() in (".parquet", ".pq"):
                return write_parquet(file.buffer, client.read_events(name), more=more)
            return write(file)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InvalidInputError(f"cannot write {output}: {error.strerror}") from None
