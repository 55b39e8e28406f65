"""Private jobs, whose results Runtime deletes as they are read."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import quote

from monitor_service import InvalidInputError, MonitorError

# The room that must be free before a result is asked for. It is IBM's limit for a job.
_RESERVED_BYTES = 300 * 10**6


class KeptResults:
    """A folder with the raw answer for each private job, which is the only copy that there is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, job_id: str) -> Path:
        return self.folder / f"{quote(job_id, safe='')}.json"

    def fetch(self, job: Any) -> str | None:
        """The job's raw result: the copy here, or else Runtime's, which is on disk before anything looks at it."""
        path = self.path(job.job_id())
        if path.exists():
            return path.read_text(encoding="utf-8")
        draft = self._draft(path)
        try:
            text: str | None = job.result(decoder=Unread)
        except BaseException:
            draft.unlink()
            raise
        if not text:
            draft.unlink()
            return None
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".json", delete=False) as spare:
                spare.write(text)
            raise MonitorError(f"cannot write {path} ({error.strerror}); the result is in {spare.name}") from None
        return text

    def _draft(self, path: Path) -> Path:
        draft = path.with_name(f".{path.name}.{os.getpid()}.part")
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            free = shutil.disk_usage(self.folder).free
            if free < _RESERVED_BYTES:
                raise OSError(0, f"only {free / 1e6:.0f} MB are free")
            draft.touch(mode=0o600)
        except OSError as error:
            raise InvalidInputError(
                f"a private result would be deleted as it is read, and {self.folder} cannot keep it "
                f"({error.strerror}); give another folder with --keep"
            ) from None
        return draft


class Unread:
    """A result decoder for Runtime that leaves the answer as it came."""

    @staticmethod
    def is_applicable(data: str) -> bool:
        return False

    @staticmethod
    def decode(data: str) -> str:
        """Runtime 0.50 calls this without asking whether it applies, and after it has deleted a private result."""
        return data
