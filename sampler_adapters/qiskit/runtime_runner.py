"""Runs jobs on an IBM device. Each is noted and tagged before it is submitted, so that it can be found again."""

import logging
import re
import secrets
import time
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from urllib.parse import quote

from monitor_service import GroupBatch, InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.extras import needs_extra
from sampler_adapters.job_notes import JobNote, jobs_folder
from sampler_adapters.qiskit.jobs import (
    GoneError,
    RawDecoder,
    RefusedError,
    ask,
    cancel_if_waiting,
    limit_reading,
    listed,
)
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.qiskit.runner import MOST_TRIES, JobFailedError, JobRunner, NoResultError, decode_pubs
from sampler_adapters.qiskit.saved import parse_result
from sampler_adapters.tasks.folder import write_atomically

with needs_extra():
    from qiskit import QiskitError
    from qiskit_ibm_runtime import SamplerV2, exceptions

_log = logging.getLogger(__name__)

_POLL_SECONDS = 2.0
# A new job may take a moment to be listed, so one whose submission was cut short is looked for this many times.
_LOOKS = 5
_KEY = re.compile(r"gibbs-job-(\d+)-(\d+)-[0-9a-f]+")
# Devices are calibrated about daily.
_CALIBRATION_LIFE = timedelta(days=1)
# Among jobs with one key, the one that is furthest along is taken.
_PROGRESS = {"DONE": 4, "RUNNING": 3, "ERROR": 1, "CANCELLED": 0}
_WAITING = 2
_STATES = {"DONE": "is done", "ERROR": "has failed", "CANCELLED": "was cancelled"}


class RuntimeRunner(JobRunner):
    def __init__(self, backend: Any, options: JobOptions) -> None:
        super().__init__(backend, options)
        self._service = backend.service
        limit_reading(self._service)

    def last_jobs(self, tag: str) -> dict[int, JobNote]:
        found = {}
        for job in listed(self._service, job_tags=[tag]):
            for key in filter(None, map(_KEY.fullmatch, job.tags or ())):
                found[int(key[1])] = JobNote(key=key[0], first_index=int(key[2]))
        return found

    def collect(self, job: JobNote) -> GroupBatch:
        if (found := self._find(job)) is None:
            raise NoResultError(f"job {job.name} is not at IBM: it never arrived, or has been deleted")
        return self._read(found, job)

    def cancel_if_waiting(self, job: JobNote) -> bool:
        found = self._find(job)
        return found is not None and self._cancel(found)

    def state_of(self, job: JobNote) -> tuple[str, str]:
        # One try, since the user is waiting for the process to end.
        try:
            found = self._service.job(job.id) if job.id else next(iter(self._service.jobs(job_tags=[job.key])), None)
            if found is None:
                return job.name, "is not listed at IBM, so it was probably not submitted"
            status = found.status()
        except (QiskitError, OSError):
            return job.name, f"may still be on {self.backend.name}; IBM Runtime did not answer"
        waiting = f"is still {status.lower()} on {self.backend.name}, and was not cancelled"
        return found.job_id(), _STATES.get(status, waiting)

    def _groups(self, pubs: list[Any], seed: int, job: JobNote) -> GroupBatch:
        return self._read(self._submit(pubs, job), job)

    def _results(self, pubs: list[Any], seed: int, job: JobNote) -> Any:
        """A resumed run takes the calibration that it has paid for, while that is fresh."""
        found, earlier = None, []
        if self.book is not None:
            tags = [self.book.tag, job.key]
            earlier = [each.job_id() for each in listed(self._service, job_tags=tags)]
            fresh = listed(self._service, job_tags=tags, created_after=datetime.now(UTC) - _CALIBRATION_LIFE)
            found = next((each for each in fresh if _progress(each) >= _WAITING), None)
        else:
            job = JobNote(key=f"{job.key}-{secrets.token_hex(4)}")
        if found is None:
            found = self._submit(pubs, job, earlier)
        else:
            self._note(job.model_copy(update={"id": found.job_id()}))
        self._wait(found)
        return ask(found.result)

    def _submit(self, pubs: list[Any], job: JobNote, others: Collection[str] = ()) -> Any:
        """Submit the job, once. `others` are the ids of jobs that have its key and are not it."""
        tags = [job.key] if self.book is None else [self.book.tag, job.key]
        self._note(job)
        # Every try has the same key, so that a request that arrives late is known for a copy.
        for _ in range(MOST_TRIES):
            try:
                accepted = SamplerV2(mode=self.backend, options=self.options.for_runtime(tags)).run(pubs)
            except (QiskitError, OSError) as error:
                if not _may_have_arrived(error):
                    raise NoResultError(
                        f"a job for {self.backend.name} was refused, and nothing ran: {error}"
                    ) from None
                _log.warning("A job may not have reached %s: %s", self.backend.name, error)
                found = self._only_job(tags, others, looks=_LOOKS)
            else:
                self._note(job.model_copy(update={"id": accepted.job_id()}))
                found = self._only_job(tags, others, looks=1, known=accepted)
            if found is not None:
                self._note(job.model_copy(update={"id": found.job_id()}))
                _log.warning("Submitted job %s to %s.", found.job_id(), self.backend.name)
                return found
        raise UnavailableError(f"{MOST_TRIES} requests in a row did not reach {self.backend.name}")

    def _find(self, job: JobNote) -> Any:
        if job.id is None:
            return self._only_job([job.key], (), looks=_LOOKS)
        try:
            return ask(partial(self._service.job, job.id))
        except GoneError:
            return None

    def _only_job(self, tags: list[str], others: Collection[str], *, looks: int, known: Any = None) -> Any:
        """The job with these tags, if any. Runtime's client repeats a request that met a server's error, so there
        may be copies, and those that have not run are cancelled.
        """
        found = {} if known is None else {known.job_id(): known}
        for look in range(looks):
            time.sleep(_POLL_SECONDS * bool(look))
            found |= {job.job_id(): job for job in listed(self._service, job_tags=tags) if job.job_id() not in others}
            if found:
                break
        if len(found) < 2:
            return next(iter(found.values()), None)
        best, *copies = sorted(found.values(), key=_progress, reverse=True)
        for copy in filter(lambda copy: _progress(copy) >= _WAITING, copies):
            fate = (
                "was cancelled" if self._cancel(copy) else "has run, and is left out since its schedules are the same"
            )
            _log.warning("IBM Runtime made job %s as a copy of %s. The copy %s.", copy.job_id(), best.job_id(), fate)
        return best

    def _cancel(self, job: Any) -> bool:
        try:
            # After cancel() a job object says CANCELLED, whatever happened. Only a fresh one knows.
            return ask(partial(cancel_if_waiting, job)) and ask(lambda: self._service.job(job.job_id()).cancelled())
        except RefusedError as error:
            _log.warning("job %s was not cancelled: %s", job.job_id(), error)
            return False

    def _wait(self, job: Any) -> None:
        """Return once the job is done. It may queue for hours, and a break in the network must not lose it."""
        name = job.job_id()
        try:
            while not ask(job.in_final_state):
                time.sleep(_POLL_SECONDS)
        except GoneError:
            raise NoResultError(f"job {name} has been deleted") from None
        if job.cancelled():
            raise NoResultError(f"job {name} was cancelled")
        if not job.errored():
            return
        try:
            job.result()
        except exceptions.RuntimeJobMaxTimeoutError:
            raise NoResultError(
                f"job {name} ran out of time, as another like it would; raise --max-job-seconds"
            ) from None
        except exceptions.RuntimeJobFailureError as error:
            raise JobFailedError(f"job {name} failed: {' '.join(error.message.split()):.300}") from None

    def _read(self, job: Any, note: JobNote) -> GroupBatch:
        name = job.job_id()
        self._wait(job)
        try:
            text = ask(partial(job.result, decoder=RawDecoder))
        except GoneError:
            text = None
        if not text:
            raise NoResultError(f"the result of job {name} is gone")
        try:
            return decode_pubs(parse_result(text, "the result"), note.manifests)
        except InvalidInputError as error:
            raise NoResultError(f"job {name} cannot be read: {error}; {_set_aside(name, text, note)}") from None


def _progress(job: Any) -> int:
    return _PROGRESS.get(ask(job.status), _WAITING)


def _may_have_arrived(error: BaseException) -> bool:
    """Whether a submission ended in the network or in a server's error. Any other error is a refusal."""
    causes = (error, error.__context__)
    codes = [code for cause in causes if (code := getattr(cause, "status_code", None)) is not None]
    return isinstance(error, OSError) or any(not 400 <= code < 500 or code in (408, 429) for code in codes)


def _set_aside(name: str, text: str, note: JobNote) -> str:
    """Keep a result that cannot be read, with its manifests, and say where."""
    path = jobs_folder() / "unread" / f"{quote(name, safe='')}.json"
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, text.encode())
        for number, manifest in enumerate(note.manifests):
            manifest.write(path.with_suffix(f".pub-{number}.manifest.json"))
    except OSError as error:
        raise MonitorError(f"job {name} can be neither read nor saved as {path}: {error.strerror}") from None
    return f"its result is saved as {path}"
