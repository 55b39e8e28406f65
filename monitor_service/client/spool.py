"""Unsent events on disk, kept until a monitor has acknowledged them."""

import hashlib
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote, unquote

from monitor_service.errors import (
    ConfigMismatchError,
    ContradictionError,
    GapError,
    InvalidInputError,
    RunBusyError,
    RunExistsError,
    UnknownRunError,
)
from monitor_service.model.batches import Batch, join
from monitor_service.model.config import RunConfig
from monitor_service.records.reader import RecordFile
from monitor_service.records.writer import replacing, write_record
from monitor_service.run_info import RunInfo

# Refusals that the same events would meet again. RunBusyError is a ContradictionError, but ends with the other sampler.
_UNMENDABLE = (ConfigMismatchError, ContradictionError, GapError, InvalidInputError, RunExistsError, UnknownRunError)

_DIGEST_LENGTH = 16
_FILES = "[0-9]*-*.csv"
# Format 2 may have columns that a reader of format 1 would pass over.
_HEADINGS = [f"# gibbs-monitor unsent events, format {version}\n" for version in (1, 2)]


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
        while True:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with replacing(path) as file:
                    file.write(f"{_HEADINGS[-1]}# run {quote(self.name)}\n# source {quote(self.source)}\n")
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
                    batch = join(list(RecordFile(path).batches(config)))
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
                if heading not in _HEADINGS:
                    raise InvalidInputError(f"{path} is not in a format that this release reads; upgrade, or move it")
                yield Spool(folder, _value(name, "# run"), _value(source, "# source"))
                break


def _value(line: str, key: str) -> str:
    return unquote(line.removeprefix(key).strip())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
