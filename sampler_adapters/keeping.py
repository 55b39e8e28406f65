"""Keeps what a run on a device has paid for: its record, even with no store, and the job that is out when it ends."""

import logging
import secrets
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from monitor_service import ContradictionError, GroupBatch, InheritedStopWarning, MonitorClient, Run, RunInfo
from sampler_adapters.job_notes import JobBook, JobNote, Note, NoteFile, jobs_folder, run_tag, short_hash, unwritable
from sampler_adapters.qiskit.attachment import StoredGroups
from sampler_adapters.sampler import Sampler
from sampler_adapters.session import Monitor, RunResult, source_name

_log = logging.getLogger(__name__)


def made_up_name(sampler: Sampler) -> str:
    return f"{sampler.name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


class Keeper:
    """Stands around one call of `run_sampler`, and does nothing for a sampler whose shots are free.

    Args:
        settings: The call's settings, less those that follow the layout, which a calibration may since have changed.

    Attributes:
        name: The run to open.
        seed: The call's seed, or that of the sampler whose run it takes up.
        store: The call's store, or one that is made for a run that would otherwise be in memory alone.
    """

    def __init__(
        self,
        sampler: Sampler,
        settings: str,
        *,
        monitor: Monitor,
        store: str | Path | None,
        name: str | None,
        seed: int | None,
        if_exists: str,
    ) -> None:
        self.name, self.seed, self.store = name, seed, store
        self._is_active, self._is_served = sampler.is_paid, monitor is not None
        self._resumes = if_exists == "resume"
        self._own_store: Path | None = None
        self._runner: Any = None
        self._skipped: dict[str, str] = {}
        self._outstanding: dict[str, str] = {}
        self._cancelled: list[str] = []
        self._first_seen: RunInfo | None = None
        self._seeds_of_others: set[int] = set()
        self._is_interrupted = self._is_finished = self._has_spent = False
        if not self._is_active:
            return
        address = monitor._connection.address if isinstance(monitor, MonitorClient) else monitor
        place = address or (store and Path(store).resolve())
        self._likeness = short_hash(f"{place}\n{sampler.description}\n{settings}")
        if name is None and self._resumes:
            self._take_up_unfinished()
        self.name = made_up_name(sampler) if self.name is None else self.name
        if monitor is None and store is None:
            self._make_store(self.name, is_new=if_exists == "new")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """The embedded monitor has closed the store by now."""
        store, run = self._own_store, self._first_seen
        if store is None or run is None:
            return
        if self._has_spent and not self._is_finished:
            _log.warning("The record so far is kept in %s.", store)
            return
        if self._has_spent:
            # Moved, so that the name is free for a new run, as it is with no store on any other backend.
            finished = store.parent.with_name("finished") / f"{store.stem}.{run_tag(run.id)}.db"
            finished.parent.mkdir(mode=0o700, exist_ok=True)
            for part in ("-wal", ""):
                with suppress(FileNotFoundError):
                    Path(f"{store}{part}").replace(f"{finished}{part}")
            _log.warning("The record is kept in %s.", finished)
        for part in ("", "-wal", "-shm", ".lock"):
            Path(f"{store}{part}").unlink(missing_ok=True)

    def caught_up(self, sampler: Sampler, client: MonitorClient, run: Run, seed: int) -> Run:
        """Record the jobs that earlier processes left out, and return the run as it then is."""
        if not self._is_active or self._first_seen is not None:
            return run
        info = self._first_seen = run.info
        self._has_spent = bool(info.status.groups) or any(NoteFile.matching(run_id=info.id))
        self._runner = sampler._job_runner
        run.close()
        self._drop_notes_of_deleted_run(info)
        try:
            self._collect_all(client, info)
        except KeyboardInterrupt:
            self._is_interrupted = True
        return client.open_run(info.name, info.config, source=source_name(seed))

    @contextmanager
    def noting(self, run: Run, seed: int) -> Iterator[None]:
        """Have the sampler's jobs noted, and at any ending say what has become of the last one.

        Raises:
            ContradictionError: Another sampler may be using this seed, and so would buy the same schedules.
        """
        if not self._is_active:
            yield
            return
        file = NoteFile.of(self._likeness, run.info.id, seed)
        if seed in self._seeds_of_others or not file.take():
            raise ContradictionError(f"another sampler may feed run {run.info.name!r} with seed {seed}")
        with ExitStack() as stack:
            stack.callback(file.release)
            if self._is_interrupted:
                yield
                self._say_how_to_go_on(run)
                return
            if (note := file.read()) is not None and note.job is not None:
                raise ContradictionError(f"a sampler with seed {seed} has just left a job out")
            book = JobBook(file, run, seed, self._skipped)
            book.note(None)
            if self._runner is not None:
                self._runner.book = book
                stack.callback(setattr, self._runner, "book", None)
                _log.info("Its jobs have the tag %s.", book.tag)
            stack.callback(self._close, book)
            try:
                yield
            except ContradictionError:
                if (job := book.outstanding) is not None:
                    self._skip(job, f"another sampler has recorded the schedules of job {job.name}")
                book.note(None)
                raise

    def unless_interrupted(self, batches: Iterable[GroupBatch]) -> Iterable[GroupBatch]:
        return () if self._is_interrupted else batches

    def completed(self, result: RunResult) -> RunResult:
        """The result, with what became of the jobs that are not in its record."""
        if self._first_seen is None:
            return result
        jobs: dict[str, Any] = {
            "skipped": self._skipped,
            "outstanding": self._outstanding,
            "cancelled": self._cancelled,
        }
        return replace(result, inherited_stop=self._first_seen.status.should_stop, **jobs)

    def _take_up_unfinished(self) -> None:
        for _, note in _free_notes(NoteFile.matching(self._likeness, seed=self.seed)):
            _log.warning("Going on with the unfinished run %s; --if-exists new starts afresh.", note.run)
            self.name, self.seed = note.run, note.seed
            return

    def _make_store(self, name: str, *, is_new: bool) -> None:
        folder = jobs_folder() / "unfinished"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(folder, error) from None
        for number in count(1):
            self.name = name if number == 1 else f"{name}-{number}"
            # The hash tells apart names that are cut short, or that differ only in case.
            stem = f"{quote(self.name, safe='', errors='replace'):.100}.{short_hash(ascii(self.name)):.8}"
            self.store = self._own_store = folder / f"{stem}.db"
            if not (is_new and self._own_store.exists()):
                return

    def _drop_notes_of_deleted_run(self, run: RunInfo) -> None:
        for file, note in _free_notes(NoteFile.matching(self._likeness)):
            if note.run == run.name and note.run_id != run.id:
                tag = run_tag(note.run_id)
                _log.warning("An earlier run of this name is gone. attach --tag %s reads its jobs.", tag)
                file.path.unlink()

    def _collect_all(self, client: MonitorClient, run: RunInfo) -> None:
        """The notes here know of a job that is not yet listed. The tags know of jobs from other machines."""
        tagged = {} if self._runner is None else self._runner.last_jobs(run_tag(run.id))
        for file in NoteFile.matching(run_id=run.id):
            if not file.take():
                tagged.pop(int(file.path.stem.rpartition(".")[2]), None)
                continue
            try:
                if (note := file.read()) is None:
                    continue
                if note.job is not None and note.job.first_index is not None:
                    self._collect(client, run, note.seed, note.job)
                last = tagged.pop(note.seed, None)
                if last is not None and (note.job is None or last.key != note.job.key):
                    # Its fate has been told, unless the store has since been used on another machine.
                    self._collect(client, run, note.seed, last, is_news=False)
                file.write(note.model_copy(update={"job": None}))
            finally:
                file.release()
        for seed, job in tagged.items():
            self._has_spent = True
            if self._is_served:
                self._seeds_of_others.add(seed)
            self._collect(client, run, seed, job)

    def _collect(self, client: MonitorClient, run: RunInfo, seed: int, job: JobNote, *, is_news: bool = True) -> None:
        from sampler_adapters.qiskit.runner import JobFailedError, NoResultError

        with client.open_run(run.name, run.config, source=source_name(seed)) as source:
            assert job.first_index is not None
            # A process may have ended when only some of the job's groups were sent.
            recorded = source.next_index - job.first_index
            if source.should_stop and not recorded and self._runner.cancel_if_waiting(job):
                _log.warning("Job %s was cancelled before it ran, since the run has stopped.", job.name)
                self._cancelled.append(job.name)
                return
            if is_news and not recorded:
                _log.warning("Waiting for job %s, which was submitted earlier.", job.name)
            try:
                groups = self._runner.collect(job)
            except (JobFailedError, NoResultError) as error:
                if is_news and not recorded:
                    self._skip(job, str(error))
                return
            except BaseException:
                self._report(job)
                raise
            if not 0 <= recorded < len(groups):
                return
            # `attach` may have brought the job into this run.
            if StoredGroups(page for page in client.read_events(run.name) if isinstance(page, GroupBatch)).holds(
                groups
            ):
                self._seeds_of_others.add(seed)
                return
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InheritedStopWarning)
                source.record_batch(groups[recorded:])

    def _close(self, book: JobBook) -> None:
        run, job = book.run, book.outstanding
        self._has_spent = self._has_spent or book.has_submitted or run.next_index > 0
        self._is_finished = job is None and (run.status.should_stop or run.status.advice is None)
        if self._is_finished or not self._has_spent:
            for file, note in _free_notes(NoteFile.matching(run_id=run.info.id)):
                if note.job is None:
                    file.path.unlink()
            book.file.path.unlink()
            return
        if job is None:
            book.note(None)
        else:
            self._report(job)
        self._say_how_to_go_on(run)

    def _report(self, job: JobNote) -> None:
        name, state = self._runner.state_of(job)
        self._outstanding[name] = f"job {name} {state}"
        _log.warning("Job %s %s.", name, state)

    def _skip(self, job: JobNote, why: str) -> None:
        self._skipped[job.name] = why
        _log.warning("skipped: %s", why)

    def _say_how_to_go_on(self, run: Run) -> None:
        change = "" if self._resumes else " with --run and without --if-exists"
        _log.warning("To go on with run %s, repeat the command%s. It buys no job again.", run.info.name, change)


def _free_notes(files: Iterable[NoteFile]) -> Iterator[tuple[NoteFile, Note]]:
    """The notes that no live process has. Each is locked until the next is asked for."""
    for file in files:
        if file.take():
            try:
                if (note := file.read()) is not None:
                    yield file, note
            finally:
                file.release()
