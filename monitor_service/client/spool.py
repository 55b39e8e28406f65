"""Unsent events on disk, kept until a monitor has acknowledged them."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote

from monitor_service.errors import ContradictionError, GapError, InvalidInputError, UnknownRunError
from monitor_service.records.reader import RecordFile
from monitor_service.records.writer import replacing, write_record
from monitor_service.rule.groups import Batch, join
from monitor_service.run_info import RunInfo

#: Refusals that the same events would meet again.
UNMENDABLE = (ContradictionError, GapError, InvalidInputError, UnknownRunError)

_FILES = "[0-9]*-*.csv"
_HEADING = "# gibbs-monitor unsent events, format 1\n"


def default_spool_folder() -> Path:
    if folder := os.environ.get("GIBBS_MONITOR_SPOOL"):
        return Path(folder)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gibbs-monitor" / "unsent"


class Spool:
    """A folder for one sampler of one run, with a CSV file per batch. A file's name starts with its first index."""

    def __init__(self, root: Path, run: RunInfo, source: str) -> None:
        self.folder = root / f"{_digest(run.id)}-{_digest(source)}"
        self.source = source
        self._run = run
        self._aside = False

    @classmethod
    def left_behind(cls, root: Path, run: RunInfo) -> Iterator[Self]:
        """The spools of a run that hold something. Sending one whose sampler is still alive does no harm."""
        for folder in sorted(root.glob(f"{_digest(run.id)}-*")):
            for path in sorted(folder.glob(_FILES)):
                with suppress(FileNotFoundError):
                    with path.open(errors="replace") as file:
                        heading, _, source = file.readline(), file.readline(), file.readline()
                    if heading != _HEADING:
                        raise InvalidInputError(
                            f"{path} is not in a format that this release reads; upgrade, or move it"
                        )
                    yield cls(root, run, unquote(source.removeprefix("# source").strip()))
                    break

    def save(self, first_index: int, batch: Batch) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{first_index:012d}-{len(batch):07d}-{getattr(batch, 'steps_done', 0):016d}.csv"
        with replacing(path) as file:
            file.write(f"{_HEADING}# run {quote(self._run.name)}\n# source {quote(self.source)}\n")
            write_record(file, [batch], with_steps_done=True)
        return path

    def saved(self) -> Iterator[tuple[Path, int, Batch]]:
        """Each file in order, with its first index and its events."""
        for path in sorted(self.folder.glob(_FILES)):
            try:
                batch = join(list(RecordFile(path).batches(self._run.config)))
            except InvalidInputError:
                if path.exists():
                    raise
            else:
                yield path, int(path.name.partition("-")[0]), batch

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
            path.unlink()
            self.folder.rmdir()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
