"""Following IBM Runtime jobs, which give their results only as they end."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from monitor_service import InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.bits import Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.private import KeptResults, Unread
from sampler_adapters.qiskit.results import Decoded, inspect_result
from sampler_adapters.qiskit.runtime import GoneError, ask, limit_reading, saved_account
from sampler_adapters.qiskit.saved import parse_result

with needs_extra():
    from qiskit_ibm_runtime import exceptions

__all__ = ["Jobs", "saved_account"]

_log = logging.getLogger(__name__)

KEPT_RESULTS = Path("private-results")
_PAGE = 50
_PROGRAMS = ("sampler", "executor")
# Any other status, also one that this release does not know, may mean that the job is using the device.
_NOT_RUN = ("INITIALIZING", "QUEUED")


class Jobs:
    """The jobs with these ids, or else the Sampler and Executor jobs of a session, or with a tag, or both.

    Args:
        keep: The folder for the raw results of private jobs, which Runtime deletes as they are read.
        read_private: Also take the private jobs of the session or tag. They may be other people's, so by default only
            those that are named by id, or are kept already, are touched.

    Attributes:
        skipped: Why each job that ended gave nothing.
        cancelled: The jobs that `cancel_waiting` cancelled.
        pending: How many had not ended at the last poll.
    """

    def __init__(
        self,
        service: Any,
        ids: Sequence[str] = (),
        *,
        session: str | None = None,
        tag: str | None = None,
        manifest: Manifest | None = None,
        sleep: Callable[[float], None] = time.sleep,
        keep: str | Path = KEPT_RESULTS,
        read_private: bool = False,
    ) -> None:
        # Runtime reads an empty filter as no filter, which would be every job of the account.
        if bool(ids) == bool(session or tag) or "" in (session, tag):
            raise InvalidInputError("give either job ids, or a session or a tag that is not empty")
        self.skipped: dict[str, str] = {}
        self.cancelled: list[str] = []
        self.pending = 0
        self._service = service
        self._filter = {"session_id": session, "job_tags": [tag] if tag else None}
        self._manifest = manifest
        self._ask = partial(ask, sleep=sleep)
        self._kept = KeptResults(Path(keep))
        self._read_private = read_private or bool(ids)
        limit_reading(service)
        self._ended: set[str] = set()
        self._named = {name: self._fetch(name) for name in ids}

    def poll(self) -> Iterator[Decoded]:
        """The results of the jobs that have ended since the last call."""
        self.pending = 0
        for name, job in self._open_jobs().items():
            try:
                result = self._result(name, job)
            except InvalidInputError as error:
                self._skip(name, str(error))
                # A session or a tag may cover other experiments; a job that was named is meant.
                if self._named:
                    raise
            else:
                if result is not None:
                    yield result

    def cancel_waiting(self) -> None:
        """Cancel those that have not run. One that finishes meanwhile comes with the next poll."""
        for name, job in self._open_jobs().items():
            try:
                if not self._ask(partial(_cancel_if_waiting, job)):
                    continue
            except UnavailableError:
                raise
            except MonitorError as error:
                _log.warning("job %s was not cancelled: %s", name, error)
                continue
            # After cancel() a job object says CANCELLED, whatever happened. Only a fresh one knows.
            fresh = self._fetch(name)
            if self._named:
                self._named[name] = fresh
            if (status := self._ask(fresh.status)) == "CANCELLED":
                self.cancelled.append(name)
                self._ended.add(name)
            else:
                _log.warning("job %s is %s after the request to cancel it", name, status)

    def _result(self, name: str, job: Any) -> Decoded | None:
        """None if the job has not ended, or has ended with nothing."""
        status = self._ask(job.status)
        if status not in ("DONE", "ERROR", "CANCELLED"):
            self.pending += 1
            return None
        if status != "DONE":
            self._skip(name, f"job {name} {'failed' if status == 'ERROR' else 'was cancelled'}")
            return None
        # A dry run goes to a stand-in for the device.
        if getattr(self._ask(job.backend), "name", "").startswith("mock_"):
            self._skip(name, f"job {name} was a dry run, whose bits are random")
            return None
        try:
            text = self._ask(partial(self._kept.fetch, job) if job.private else partial(job.result, decoder=Unread))
        except GoneError:
            text = None
        if not text:
            raise InvalidInputError(f"the result of job {name} is gone" + ": it was private" * bool(job.private))
        if job.private:
            _log.warning("job %s is private; its only copy is now %s", name, self._kept.path(name))
        self._ended.add(name)
        return inspect_result(parse_result(text, f"job {name}"), f"job {name}", self._manifest)

    def _open_jobs(self) -> dict[str, Any]:
        found = {name: job for name, job in (self._named or self._listed()).items() if name not in self._ended}
        for name, job in list(found.items()):
            if job.private and not self._read_private and not self._kept.path(name).exists():
                self._skip(
                    name, f"job {name} is private, and reading it would delete it; name it, or give --read-private"
                )
                del found[name]
        return found

    def _listed(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        skip = 0
        while True:
            # Oldest first, so that a job that arrives meanwhile shifts no page.
            page = self._ask(partial(self._service.jobs, limit=_PAGE, skip=skip, descending=False, **self._filter))
            found |= {job.job_id(): job for job in page if job.primitive_id in _PROGRAMS}
            skip += len(page)
            if len(page) < _PAGE:
                return found

    def _fetch(self, name: str) -> Any:
        return self._ask(partial(self._service.job, name))

    def _skip(self, name: str, why: str) -> None:
        self._ended.add(name)
        self.skipped[name] = why
        _log.warning("skipped: %s", why)


def _cancel_if_waiting(job: Any) -> bool:
    """Whether it asked. The status is read on every try, as the job may have started during an outage."""
    if job.status() not in _NOT_RUN:
        return False
    with suppress(exceptions.RuntimeInvalidStateError):
        job.cancel()
    return True
