"""IBM Runtime: the account, calls that ride out a bad network, and jobs, which give results only as they end."""

import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from monitor_service import InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.bits import Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.results import Decoded, inspect_result
from sampler_adapters.qiskit.saved import parse_result

with needs_extra():
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime import exceptions

__all__ = ["Jobs", "saved_account"]


_log = logging.getLogger(__name__)

T = TypeVar("T")

# Seconds between tries: about ten minutes in all.
_PAUSES = (1, 2, 4, 8, 15, 30, *[60] * 9)
# The longest silence within one answer. Runtime itself would wait for ever.
READ_TIMEOUT_SECONDS = 120.0


class GoneError(InvalidInputError):
    """Runtime does not have the job, or its result."""


class RefusedError(MonitorError):
    """Runtime has refused the request, and would again."""


def saved_account(instance: str | None = None) -> Any:
    """The service of the user's default account, as Runtime finds it.

    Args:
        instance: The name or CRN of an instance. Runtime lists the jobs of one instance only.

    Returns:
        A `QiskitRuntimeService`.
    """
    try:
        service = qiskit_ibm_runtime.QiskitRuntimeService(instance=instance)
    except (exceptions.IBMError, ValueError) as error:
        raise MonitorError(f"cannot open the saved IBM account: {error}") from None
    limit_reading(service)
    return service


def limit_reading(service: Any) -> None:
    """Give each of a service's HTTP sessions a read timeout, for which Runtime has no setting."""
    clients = [getattr(service, "_active_api_client", None), *getattr(service, "_api_clients", {}).values()]
    for session in (getattr(client, "_session", None) for client in clients):
        if isinstance(timeout := getattr(session, "_timeout", None), tuple) and timeout[1] is None:
            session._timeout = (timeout[0], READ_TIMEOUT_SECONDS)  # type: ignore[union-attr]


def ask(call: Callable[[], T], sleep: Callable[[float], None] = time.sleep) -> T:
    """Make a call that is safe to repeat, and try again while the failure may pass."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return call()
        except exceptions.RuntimeJobNotFound as error:
            raise GoneError(f"IBM Runtime: {error.message}") from None
        except (exceptions.IBMError, OSError) as error:
            # Runtime wraps some HTTP errors, and leaves the original as the context.
            codes = {getattr(cause, "status_code", None) for cause in (error, error.__context__)}
            if codes & {404, 410}:
                raise GoneError(f"IBM Runtime no longer has it: {error}") from None
            if codes & {400, 401, 403} or isinstance(error, _FINAL):
                raise RefusedError(f"IBM Runtime refused: {error}") from None
            if (pause := next(pauses, None)) is None:
                raise UnavailableError(
                    f"IBM Runtime stays away; run the same command again to go on: {error}"
                ) from None
            _log.warning("IBM Runtime did not answer; trying again in %d s: %s", pause, error)
            sleep(pause)


_FINAL = (
    ValueError,
    exceptions.IBMNotAuthorizedError,
    exceptions.RuntimeInvalidStateError,
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
)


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
            text: str | None = job.result(decoder=RawDecoder)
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


class RawDecoder:
    """A result decoder for Runtime that leaves the answer as it came."""

    @staticmethod
    def is_applicable(data: str) -> bool:
        return False

    @staticmethod
    def decode(data: str) -> str:
        """Runtime 0.50 calls this without asking whether it applies, and after it has deleted a private result."""
        return data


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
        pending: How many jobs had not ended at the last poll.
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
        self._sleep, self._ask = sleep, partial(ask, sleep=sleep)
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
        """Cancel the jobs that have not run. One that finishes meanwhile comes with the next poll."""
        for name, job in self._open_jobs().items():
            try:
                if not self._ask(partial(cancel_if_waiting, job)):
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
        """The job's result, or None if the job has not ended, or has ended with nothing."""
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
            text = self._ask(partial(self._kept.fetch, job) if job.private else partial(job.result, decoder=RawDecoder))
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
        found = listed(self._service, self._sleep, **self._filter)
        return {job.job_id(): job for job in found if job.primitive_id in _PROGRAMS}

    def _fetch(self, name: str) -> Any:
        return self._ask(partial(self._service.job, name))

    def _skip(self, name: str, why: str) -> None:
        self._ended.add(name)
        self.skipped[name] = why
        _log.warning("skipped: %s", why)


def listed(service: Any, sleep: Callable[[float], None] = time.sleep, **filters: Any) -> list[Any]:
    """All the jobs that match. The oldest come first, so that a job that arrives meanwhile shifts no page."""
    found: list[Any] = []
    while True:
        page = ask(partial(service.jobs, limit=_PAGE, skip=len(found), descending=False, **filters), sleep)
        found += page
        if len(page) < _PAGE:
            return found


def cancel_if_waiting(job: Any) -> bool:
    """Whether a cancel was sent. The status is read on every try, as the job may have started during an outage."""
    if job.status() not in _NOT_RUN:
        return False
    with suppress(exceptions.RuntimeInvalidStateError):
        job.cancel()
    return True
