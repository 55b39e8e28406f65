"""Following IBM Runtime jobs, which give their results only as they end."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from monitor_service import InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.bits import Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.results import Decoded, inspect_result

with needs_extra():
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime import exceptions

__all__ = ["Jobs", "saved_account"]

_log = logging.getLogger(__name__)

T = TypeVar("T")

_PAGE = 50
_PROGRAMS = ("sampler", "executor")
# Any other status, also one that this release does not know, may mean that the job is using the device.
_NOT_RUN = ("INITIALIZING", "QUEUED")
# Seconds between tries: about ten minutes in all.
_PAUSES = (1, 2, 4, 8, 15, 30, *[60] * 9)


def saved_account() -> Any:
    """The service of the user's default account, as Runtime finds it."""
    try:
        return qiskit_ibm_runtime.QiskitRuntimeService()
    except (exceptions.IBMError, ValueError) as error:
        raise MonitorError(f"cannot open the saved IBM account: {error}") from None


class Jobs:
    """The jobs with these ids, or else the Sampler and Executor jobs of a session, or with a tag, or both.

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
        self._sleep = sleep
        self._ended: set[str] = set()
        self._named = {name: self._fetch(name) for name in ids}

    def poll(self) -> Iterator[Decoded]:
        """The results of the jobs that have ended since the last call."""
        self.pending = 0
        for name, job in self._open_jobs().items():
            status = self._ask(job.status)
            if status not in ("DONE", "ERROR", "CANCELLED"):
                self.pending += 1
                continue
            self._ended.add(name)
            if status != "DONE":
                self._skip(name, f"job {name} {'failed' if status == 'ERROR' else 'was cancelled'}")
                continue
            try:
                result = inspect_result(self._ask(job.result), f"job {name}", self._manifest)
            except InvalidInputError as error:
                # A session or a tag may cover other experiments; a job that was named is meant.
                if self._named:
                    raise
                self._skip(name, str(error))
            else:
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

    def _open_jobs(self) -> dict[str, Any]:
        return {name: job for name, job in (self._named or self._listed()).items() if name not in self._ended}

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
        self.skipped[name] = why
        _log.warning("skipped: %s", why)

    def _ask(self, call: Callable[[], T]) -> T:
        pauses = iter(_PAUSES)
        while True:
            try:
                return call()
            except exceptions.RuntimeJobNotFound as error:
                raise InvalidInputError(f"IBM Runtime: {error.message}") from None
            except (exceptions.IBMError, OSError) as error:
                # Runtime wraps some HTTP errors, and leaves the original as the context.
                codes = {getattr(cause, "status_code", None) for cause in (error, error.__context__)}
                if codes & {400, 401, 403} or isinstance(error, exceptions.IBMNotAuthorizedError | ValueError):
                    raise MonitorError(f"IBM Runtime refused: {error}") from None
                if (pause := next(pauses, None)) is None:
                    raise UnavailableError(f"IBM Runtime stays away; attach again to go on: {error}") from None
                _log.warning("IBM Runtime did not answer; trying again in %d s: %s", pause, error)
                self._sleep(pause)


def _cancel_if_waiting(job: Any) -> bool:
    """Whether it asked. The status is read on every try, as the job may have started during an outage."""
    if job.status() not in _NOT_RUN:
        return False
    with suppress(exceptions.RuntimeInvalidStateError):
        job.cancel()
    return True
