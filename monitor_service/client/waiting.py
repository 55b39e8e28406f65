"""The spool of a sampler that began before its monitor answered.

Its folder has `opening.json`, which says what run to open, and batches that are numbered from 0. Whoever holds the
folder's lock opens the run: the sampler, or after its death the next process that opens a run of that name.
"""

import json
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from monitor_service.client.connection import Connection
from monitor_service.client.opening import Link, Opening, open_link
from monitor_service.client.spool import Spool
from monitor_service.errors import InvalidInputError, MonitorError
from monitor_service.model.config import RunConfig
from monitor_service.records.writer import replacing
from monitor_service.run_info import replaced_run

_VERSION = 1
_PREFIX = "waiting-"


class WaitingSpool(Spool):
    """Holds its folder's lock until `close`.

    Attributes:
        address: That of the monitor that it was meant for.
        first_index: The index in the run of its batches' index 0. None until the run has been opened.
        run_id: The id of that run, or None likewise.
    """

    def __init__(self, folder: Path, opening: Opening, address: str) -> None:
        super().__init__(folder, opening.name, opening.source)
        self.opening = opening
        self.address = address
        self.first_index: int | None = None
        self.run_id: str | None = None
        self._lock = _lock_of(folder)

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
        """Those whose samplers have ended, oldest first. Each is locked until the next is asked for."""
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

    def _write(self) -> None:
        opening = asdict(self.opening) | {"config": self.opening.config.model_dump(mode="json")}
        where = {"address": self.address, "run_id": self.run_id, "first_index": self.first_index}
        with replacing(self.folder / "opening.json") as file:
            json.dump({"version": _VERSION, "opening": opening, **where}, file)

    @classmethod
    def _read(cls, path: Path) -> Self:
        try:
            document: dict[str, Any] = json.loads(path.read_bytes())
            if document["version"] != _VERSION:
                raise ValueError(f"its version is {document['version']!r}")
            fields = document["opening"] | {"config": RunConfig(**document["opening"]["config"])}
            spool = cls(path.parent, Opening(**fields), document["address"])
            spool.first_index, spool.run_id = document["first_index"], document["run_id"]
        except (ValueError, KeyError, TypeError) as error:
            raise InvalidInputError(f"this release cannot read {path} ({error}); upgrade, or move its folder") from None
        return spool


def _lock_of(folder: Path) -> FileLock:
    return FileLock(folder / "lock", thread_local=False)
