"""The notes on disk of the runs that pay for their jobs, from which a later process finds what is outstanding."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock, Timeout
from pydantic import ValidationError

from monitor_service import InvalidInputError, MonitorError, Run
from sampler_adapters.bits.manifest import Frozen, Manifest
from sampler_adapters.tasks.folder import write_atomically

VERSION: Literal[1] = 1


def jobs_folder() -> Path:
    if folder := os.environ.get("GIBBS_MONITOR_JOBS"):
        return Path(folder)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gibbs-monitor" / "jobs"


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def run_tag(run_id: str) -> str:
    """The tag that every job of a run has at the service."""
    return f"gibbs-{short_hash(run_id)}"


class JobNote(Frozen):
    """A job, from just before it is submitted until its groups are in the record.

    Attributes:
        key: A tag that only this job has, by which it is found if its id never arrived.
        id: The service's name for the job, once that is known.
        first_index: The index of the job's first group in its source. None for a calibration, which gives no groups.
        manifests: One for each pub. Empty for a job that is known by its tags alone, whose result must carry them.
    """

    key: str
    id: str | None = None
    first_index: int | None = None
    manifests: tuple[Manifest, ...] = ()

    @property
    def name(self) -> str:
        return self.id or f"tagged {self.key}"


class Note(Frozen):
    """One sampler's part in a run that has not finished. A sampler has at most one job out at a time."""

    version: Literal[1]
    run: str
    run_id: str
    seed: int
    job: JobNote | None = None


class NoteFile:
    """A file named LIKENESS.TAG.SEED.json, which the process that uses it keeps locked.

    The likeness is a hash of the monitor, the sampler and the configuration. It lets a call that names no run find
    the run that the same call left unfinished.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path.with_suffix(".lock"), thread_local=False)

    @classmethod
    def of(cls, likeness: str, run_id: str, seed: int) -> Self:
        return next(cls.matching("*", run_id, seed), None) or cls(
            jobs_folder() / "notes" / f"{likeness}.{run_tag(run_id)}.{seed}.json"
        )

    @classmethod
    def matching(cls, likeness: str = "*", run_id: str | None = None, seed: int | None = None) -> Iterator[Self]:
        tag = "*" if run_id is None else run_tag(run_id)
        pattern = f"{likeness}.{tag}.{'*' if seed is None else seed}.json"
        return map(cls, sorted((jobs_folder() / "notes").glob(pattern)))

    def take(self) -> bool:
        """Lock the file, unless a live process has it."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            return False
        except OSError as error:
            raise unwritable(self.path.parent, error) from None
        return True

    def release(self) -> None:
        self._lock.release()
        if not self.path.exists():
            self.path.with_suffix(".lock").unlink(missing_ok=True)

    def read(self) -> Note | None:
        try:
            document = json.loads(self.path.read_bytes())
            if isinstance(document, dict) and document.get("version", VERSION) != VERSION:
                raise InvalidInputError(
                    f"the note {self.path} has version {document['version']!r:.20}, and this release reads {VERSION}; "
                    "upgrade to go on with its run"
                )
            return Note.model_validate(document)
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, UnicodeDecodeError, ValidationError):
            raise InvalidInputError(
                f"the note {self.path} is damaged; delete it, and name the run with --run, whose jobs are then found "
                "by their tags"
            ) from None

    def write(self, note: Note) -> None:
        try:
            write_atomically(self.path, note.model_dump_json(exclude_defaults=True).encode())
            if os.name == "posix":
                # The new name must outlast a power cut too.
                folder = os.open(self.path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)
        except OSError as error:
            raise unwritable(self.path.parent, error) from None


def unwritable(folder: Path, error: OSError) -> MonitorError:
    return MonitorError(
        f"cannot write to {folder} ({error.strerror}), where jobs are noted; set GIBBS_MONITOR_JOBS to another folder"
    )


class JobBook:
    """What a runner of jobs knows of the run that they are for, and where it notes them.

    Attributes:
        job: The last job that was noted.
        end: The index after that job's last group, once its result has been read.
        has_submitted: Whether any job has been noted.
        skipped: Why each job that ended gave nothing, by id.
    """

    def __init__(self, file: NoteFile, run: Run, seed: int, skipped: dict[str, str]) -> None:
        self.file, self.run, self.seed, self.skipped = file, run, seed, skipped
        self.tag = run_tag(run.info.id)
        self.job: JobNote | None = None
        self.end: int | None = None
        self.has_submitted = False

    def note(self, job: JobNote | None) -> None:
        if job is not None and job == self.job:
            return
        self.job, self.end = job, None
        self.has_submitted = self.has_submitted or job is not None
        self.file.write(Note(version=VERSION, run=self.run.info.name, run_id=self.run.info.id, seed=self.seed, job=job))

    @property
    def outstanding(self) -> JobNote | None:
        """The last job, unless the monitor has acknowledged all its groups."""
        is_recorded = self.end is not None and self.run.next_index >= self.end and self.run.unsent is None
        return None if is_recorded else self.job

    def stamped(self, manifest: Manifest) -> Manifest:
        """The manifest with the run's goal, starts and other settings, so that `attach` can judge the job alike."""
        config = self.run.info.config
        settings: dict[str, Any] = config.model_dump(mode="json", exclude_defaults=True, exclude={"noise_free"})
        settings["goal"] = config.goal
        return manifest.model_copy(update={"settings": settings, "start": manifest.start if config.starts else None})
