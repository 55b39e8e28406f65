"""Unsent events on disk, kept until a monitor has acknowledged them, and the sending of what ended processes left."""

import hashlib
import json
import os
import secrets
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, unquote

from filelock import FileLock, Timeout

from monitor_service.client.connection import Connection, log
from monitor_service.client.opening import Link, Opening, open_link
from monitor_service.errors import (
    ConfigMismatchError,
    ContradictionError,
    GapError,
    InvalidInputError,
    MonitorError,
    RunBusyError,
    RunExistsError,
    UnknownRunError,
)
from monitor_service.model.batches import Batch, has_new_columns, join
from monitor_service.model.config import OBSERVABLE_SETTINGS, RunConfig, settings_in_use, without_unused
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from monitor_service.records.writer import replacing, write_record
from monitor_service.run_info import RunInfo, replaced_run
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import run_from_wire

# Refusals that the same events would meet again. RunBusyError is a ContradictionError, but ends with the other sampler.
_UNMENDABLE = (ConfigMismatchError, ContradictionError, GapError, InvalidInputError, RunExistsError, UnknownRunError)

_DIGEST_LENGTH = 16
_FILES = "[0-9]*-*.csv"
# Each format may have columns that a reader of the one before would pass over. Format 3 is for `has_new_columns`.
_HEADINGS = {version: f"# gibbs-monitor unsent events, format {version}\n" for version in (1, 2, 3)}


def default_spool_folder() -> Path:
    if folder := os.environ.get("GIBBS_MONITOR_SPOOL"):
        return Path(folder)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gibbs-monitor" / "unsent"


class Spool:
    """A folder for one sampler of one run, with a CSV file per batch. A file's name starts with its first index.

    Files can overlap, after a crash in the middle of a merge. The monitor counts each event once.

    Attributes:
        is_refused: Whether the monitor has refused these very events, and would do so again.
    """

    def __init__(self, folder: Path, name: str, source: str) -> None:
        self.folder = folder
        self.name = name
        self.source = source
        self.is_refused = self._aside = False

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Wrap the calls that are about these events, and no call that is about another spool's."""
        try:
            yield
        except _UNMENDABLE as error:
            self.is_refused = not isinstance(error, RunBusyError)
            raise

    def save(self, first_index: int, batch: Batch) -> Path:
        path = self.folder / f"{first_index:012d}-{len(batch):07d}-{getattr(batch, 'steps_done', 0):016d}.csv"
        heading = _HEADINGS[3 if has_new_columns(batch) else 2]
        while True:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with replacing(path) as file:
                    file.write(f"{heading}# run {quote(self.name)}\n# source {quote(self.source)}\n")
                    write_record(file, [batch], with_steps_done=True)
                return path
            except FileNotFoundError:
                # Another process has sent the folder's last file, and removed the folder.
                if self.folder.exists():
                    raise

    def remove_merged(self, paths: list[Path]) -> None:
        """Remove files whose events a newer file holds too, once a power cut can no longer take that file's name."""
        if paths and sys.platform != "win32":
            # Some file systems cannot sync a folder.
            with suppress(OSError):
                descriptor = os.open(self.folder, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
        for path in paths:
            self.remove(path)

    def saved(self, config: RunConfig) -> Iterator[tuple[Path, int, Batch]]:
        """Each file in order, with its first index and its events."""
        given: set[Path] = set()
        while True:
            for path in sorted(set(self.folder.glob(_FILES)) - given):
                try:
                    batch = join(list(RecordFile(path, Dialect(delimiter="comma")).batches(config)))
                except InvalidInputError:
                    if path.exists():
                        raise
                    # A live sampler may have merged the file into a new one, and going on would leave a gap.
                    break
                given.add(path)
                yield path, int(path.name.partition("-")[0]), batch
            else:
                return

    def set_aside(self) -> Path:
        """Move the folder out of the way, since events that the monitor has refused would block the run for ever."""
        if not self._aside:
            self.folder = self.folder.rename(
                self.folder.with_name(f"refused-{self.folder.name}-{secrets.token_hex(4)}")
            )
            self._aside = True
        return self.folder

    def remove(self, path: Path) -> None:
        # A file that stays is sent again, and counted once.
        with suppress(OSError):
            (self.folder / path.name).unlink()
            self.folder.rmdir()

    def close(self) -> None:
        """Only a `WaitingSpool` has a lock to release."""


def spool_of(root: Path, run: RunInfo, source: str) -> Spool:
    return Spool(root / f"{_digest(run.id)}-{_digest(source)}", run.name, source)


def left_behind(root: Path, run: RunInfo | None = None) -> Iterator[Spool]:
    """The spools that hold something, of a run or of all. Sending one whose sampler is still alive does no harm."""
    pattern = "[0-9a-f]" * _DIGEST_LENGTH if run is None else _digest(run.id)
    for folder in sorted(root.glob(f"{pattern}-*")):
        for path in sorted(folder.glob(_FILES)):
            with suppress(FileNotFoundError):
                with path.open(errors="replace") as file:
                    heading, name, source = file.readline(), file.readline(), file.readline()
                if heading not in _HEADINGS.values():
                    raise InvalidInputError(f"{path} is not in a format that this release reads; upgrade, or move it")
                yield Spool(folder, _value(name, "# run"), _value(source, "# source"))
                break


def _value(line: str, key: str) -> str:
    return unquote(line.removeprefix(key).strip())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


# The versions of `opening.json`. A reader of the first would send the folder's groups without their new columns.
_PLAIN, _WITH_OBSERVABLES = 1, 2
_PREFIX = "waiting-"


class WaitingSpool(Spool):
    """The spool of a sampler that began before its monitor answered. It holds its folder's lock until `close`.

    The folder has `opening.json`, which says what run to open, and batches that are numbered from 0. Whoever holds the
    lock opens the run: the sampler, or after its death the next process that opens a run of that name.

    Attributes:
        address: The address of the monitor that the events were meant for.
        first_index: The index in the run of its batches' index 0. None until the run has been opened.
        run_id: The id of that run, or None until it has been opened.
    """

    def __init__(self, folder: Path, opening: Opening, address: str) -> None:
        super().__init__(folder, opening.name, opening.source)
        self.opening = opening
        self.address = address
        self.first_index: int | None = None
        self.run_id: str | None = None
        self._lock = _lock_of(folder)
        self._version = _WITH_OBSERVABLES if settings_in_use(opening.config, OBSERVABLE_SETTINGS) else _PLAIN
        # The sampler's thread may save while the sender's opens the run.
        self._writing = threading.Lock()

    @classmethod
    def create(cls, root: Path, opening: Opening, address: str) -> Self:
        """Raises OSError if the folder cannot be written."""
        spool = cls(root / f"{_PREFIX}{opening.key}", opening, address)
        spool.folder.mkdir(parents=True)
        spool._lock.acquire()
        spool._write()
        return spool

    @classmethod
    def orphans(cls, root: Path) -> Iterator[Self]:
        """The spools whose samplers have ended, oldest first. Each is locked until the next is asked for."""
        found = []
        for path in root.glob(f"{_PREFIX}*/opening.json"):
            with suppress(FileNotFoundError):
                found.append((path.stat().st_mtime_ns, path))
        for _, path in sorted(found):
            lock = _lock_of(path.parent)
            try:
                lock.acquire(blocking=False)
            except (Timeout, FileNotFoundError):
                continue
            try:
                if path.exists():
                    yield cls._read(path)
            finally:
                lock.release()

    def save(self, first_index: int, batch: Batch) -> Path:
        if self._version == _PLAIN and has_new_columns(batch):
            self._write(_WITH_OBSERVABLES)
        return super().save(first_index, batch)

    def open(self, connection: Connection, send_earlier: Callable[[Link], bool]) -> Link:
        """One attempt to open the run, and to settle for good where in it these events go.

        Args:
            send_earlier: Sends what other processes left for the run, and says whether there was any.
        """
        link = self._open_link(connection)
        if self.first_index is None:
            try:
                if send_earlier(link):
                    link = self._open_link(connection)
            except MonitorError as error:
                if not error.retryable:
                    link.release()
                raise
            self.first_index, self.run_id = 0 if self.opening.from_start else link.stored, link.run.id
            self._write()
        return link

    def close(self) -> None:
        """Remove the folder, unless it still has events."""
        is_empty = not any(self.folder.glob("*.csv"))
        if is_empty:
            (self.folder / "opening.json").unlink(missing_ok=True)
        self._lock.release()
        if is_empty:
            shutil.rmtree(self.folder, ignore_errors=True)

    def set_aside(self) -> Path:
        if sys.platform == "win32":
            # Windows moves no folder that has an open file.
            self._lock.release()
        return super().set_aside()

    def _open_link(self, connection: Connection) -> Link:
        with self.noting_refusal():
            link = open_link(connection, self.opening, connection.deadline)
            if self.run_id not in (None, link.run.id):
                link.release()
                raise replaced_run(link.run.name)
        return link

    def _write(self, least_version: int = _PLAIN) -> None:
        config = self.opening.config
        opening = asdict(self.opening) | {"config": without_unused(config, config.model_dump(mode="json"))}
        with self._writing:
            version = max(self._version, least_version)
            where = {"address": self.address, "run_id": self.run_id, "first_index": self.first_index}
            with replacing(self.folder / "opening.json") as file:
                json.dump({"version": version, "opening": opening, **where}, file)
            self._version = version

    @classmethod
    def _read(cls, path: Path) -> Self:
        try:
            document: dict[str, Any] = json.loads(path.read_bytes())
            if document["version"] not in (_PLAIN, _WITH_OBSERVABLES):
                raise ValueError(f"its version is {document['version']!r}")
            fields = document["opening"] | {"config": RunConfig(**document["opening"]["config"])}
            spool = cls(path.parent, Opening(**fields), document["address"])
            spool.first_index, spool.run_id = document["first_index"], document["run_id"]
            spool._version = document["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise InvalidInputError(f"this release cannot read {path} ({error}); upgrade, or move its folder") from None
        return spool


def _lock_of(folder: Path) -> FileLock:
    return FileLock(folder / "lock", thread_local=False)


def send_left_behind(root: Path, link: Link) -> bool:
    """Send the unsent events of a run's earlier samplers, and say whether there were any files."""
    spools = list(left_behind(root, link.run))
    for spool in spools:
        _send(spool, link)
    return bool(spools)


def send_orphans(root: Path, connection: Connection, opening: Opening) -> None:
    """Send the events of samplers that asked this monitor for the same name, and ended before it answered."""
    for spool in WaitingSpool.orphans(root):
        is_for_this_run = spool.name == opening.name and _is_meant_for(spool, connection)
        if is_for_this_run and _send_waiting(root, connection, spool) is None:
            return


def send_all(root: Path, connection: Connection) -> dict[str, int]:
    """Send all that this monitor can take, and return the number of events by run."""
    sent: dict[str, int] = {}
    for spool in left_behind(root):
        run = _find_run(connection, spool.name)
        if run is None or spool_of(root, run, spool.source).folder != spool.folder:
            log.warning("the events in %s are for a run %r that this monitor does not have", spool.folder, spool.name)
        else:
            sent[run.name] = sent.get(run.name, 0) + _send(spool, Link(connection, run))
    # Events must keep their order, so a spool that has to wait holds up the later ones of its run.
    held_up: set[tuple[str, str]] = set()
    for waiting in WaitingSpool.orphans(root):
        destination = waiting.name, _plain(waiting.address)
        if destination in held_up or (result := _send_waiting(root, connection, waiting)) is None:
            held_up.add(destination)
        else:
            name, events = result
            sent[name] = sent.get(name, 0) + events
    return sent


def _find_run(connection: Connection, name: str) -> RunInfo | None:
    try:
        return run_from_wire(connection.ask("GetRun", pb.GetRunRequest(name=name)).run)
    except UnknownRunError:
        return None


def _send_waiting(root: Path, connection: Connection, spool: WaitingSpool) -> tuple[str, int] | None:
    """The run's name and the number of events sent, or None if they may be accepted later or by another monitor."""
    try:
        link = connection.persist(partial(spool.open, connection, partial(send_left_behind, root)))
    except MonitorError as error:
        if isinstance(error, RunBusyError) or (spool.is_refused and not _is_meant_for(spool, connection)):
            log.warning("the events in %s stay there, for the monitor at %s: %s", spool.folder, spool.address, error)
            return None
        raise _set_aside_if_refused(spool, error) from None
    try:
        events = _send(spool, link, spool.first_index or 0)
    finally:
        link.release()
    spool.close()
    return link.run.name, events


def _send(spool: Spool, link: Link, offset: int = 0) -> int:
    link, events, end = replace(link, source=spool.source), 0, 0
    for path, first_index, batch in spool.saved(link.run.config):
        try:
            with spool.noting_refusal():
                link.connection.persist(partial(link.push, offset + first_index, batch))
        except MonitorError as error:
            raise _set_aside_if_refused(spool, error) from None
        spool.remove(path)
        if first_index + len(batch) > end:
            events += len(batch[max(end - first_index, 0) :].omega)
            end = first_index + len(batch)
    if events:
        log.warning("sent %d events that an earlier process had left unsent for run %r", events, link.run.name)
    return events


def _set_aside_if_refused(spool: Spool, error: MonitorError) -> MonitorError:
    if spool.is_refused:
        error.args = (f"unsent events of an earlier process, now in {spool.set_aside()}, do not fit: {error}",)
    return error


def _is_meant_for(spool: WaitingSpool, connection: Connection) -> bool:
    return _plain(spool.address) == _plain(connection.address)


def _plain(address: str) -> str:
    return address.replace("localhost:", "127.0.0.1:")
