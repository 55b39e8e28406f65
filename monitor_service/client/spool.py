"""Unsent events on disk, kept until a monitor has acknowledged them."""

import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from monitor_service.errors import ContradictionError, GapError, InvalidInputError, UnknownRunError
from monitor_service.records.reader import read_record
from monitor_service.records.writer import replacing, write_events
from monitor_service.rule.events import EventBatch
from monitor_service.run_info import RunInfo

#: Refusals that the same events would meet again.
UNMENDABLE = (ContradictionError, GapError, InvalidInputError, UnknownRunError)

_HEADING = "# gibbs-monitor unsent events, format 1\n"


def default_spool_folder() -> Path:
    if folder := os.environ.get("GIBBS_MONITOR_SPOOL"):
        return Path(folder)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gibbs-monitor" / "unsent"


class Spool:
    """A folder for one run, with a CSV file per batch. A file's name starts with the index of its first event."""

    def __init__(self, root: Path, run: RunInfo) -> None:
        self.folder = root / quote(run.id, safe="").replace(".", "%2E")
        self._run = run
        self._aside = False

    def save(self, first_index: int, batch: EventBatch) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{first_index:012d}-{len(batch):07d}-{batch.steps_done:016d}.csv"
        with replacing(path) as file:
            file.write(f"{_HEADING}# run {quote(self._run.name)}\n")
            write_events(file, [batch], with_steps_done=True)
        return path

    def saved(self) -> Iterator[tuple[Path, int, EventBatch]]:
        """Each file in order, with its first index and its events."""
        for path in sorted(self.folder.glob("[0-9]*-*.csv")):
            with path.open("rb") as file:
                if file.readline() != _HEADING.encode():
                    raise InvalidInputError(f"{path} is not in a format that this release reads; upgrade, or move it")
            yield path, int(path.name.partition("-")[0]), EventBatch.join(list(read_record(path, self._run.config)))

    def set_aside(self) -> Path:
        """Move the folder out of the way, since events that the monitor has refused would block the run for ever."""
        if not self._aside:
            self.folder = self.folder.rename(
                self.folder.with_name(f"{self.folder.name}-refused-{secrets.token_hex(4)}")
            )
            self._aside = True
        return self.folder

    def remove(self, path: Path) -> None:
        # A file that stays is sent again, and counted once.
        with suppress(OSError):
            path.unlink()
            self.folder.rmdir()
