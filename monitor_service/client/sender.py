"""Events between `record` and the monitor's acknowledgement: a run's outbox, and the thread that empties it."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from queue import Empty, SimpleQueue

from monitor_service.client import lifetime
from monitor_service.client.connection import Connection, Outage, log
from monitor_service.client.grpc_channel import StoppableThread, Stopped, is_tls_mistake
from monitor_service.client.opening import Link
from monitor_service.client.spool import Spool, WaitingSpool
from monitor_service.errors import MonitorError, UnavailableError, UnknownRunError
from monitor_service.model.batches import Batch, EventBatch, in_parts, join, load
from monitor_service.model.verdict import WarningCode
from monitor_service.report.terminal import printable
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo

Row = tuple[float, int | None, int | None]


@dataclass
class Parcel:
    """One batch to send.

    Attributes:
        files: The spool's files that hold some or all of the batch.
        is_saved: Whether one file holds all of it.
    """

    first_index: int
    batch: Batch
    files: list[Path] = field(default_factory=list)
    is_saved: bool = False


class Outbox:
    """The sampler's thread adds; the sender's thread packs what was added into parcels, and takes them off.

    Adding is a single append, so Ctrl-C at any moment leaves an event either in or out.
    """

    def __init__(self, first_index: int, batch_events: int, spool: Spool) -> None:
        self.spool = spool
        self._batch_events = batch_events
        self._added: deque[Row | Batch | int] = deque()
        self._parcels: deque[Parcel] = deque()
        self._next_index = first_index
        self._lock = threading.Lock()
        self._is_closed = False
        #: Takes a row, a batch, or a number of steps done.
        self.add = self._added.append

    @property
    def empty(self) -> bool:
        with self._lock:
            return not self._added and not self._parcels

    @property
    def is_locked(self) -> bool:
        return self._lock.locked()

    @property
    def backlog(self) -> bool:
        """Whether packed parcels are waiting."""
        return bool(self._parcels)

    def next_parcel(self) -> Parcel | None:
        """The oldest parcel that is not acknowledged."""
        with self._lock:
            if not self._parcels:
                self._pack()
            return self._parcels[0] if self._parcels else None

    def acknowledge(self) -> None:
        with self._lock:
            parcel = self._parcels.popleft()
            for path in parcel.files:
                self.spool.remove(path)

    def unsent(self) -> Batch | None:
        with self._lock:
            self._pack()
            return join([parcel.batch for parcel in self._parcels]) if self._parcels else None

    def save(self) -> None:
        """Put on disk all that is not acknowledged.

        Raises:
            OSError: The spool cannot be written.
        """
        with self._lock:
            if self._is_closed:
                return
            self._pack()
            for parcel in self._parcels:
                if not parcel.is_saved:
                    path = self.spool.save(parcel.first_index, parcel.batch)
                    self.spool.remove_merged([older for older in parcel.files if older.name != path.name])
                    parcel.files, parcel.is_saved = [path], True

    def set_aside(self) -> Path:
        with self._lock:
            return self.spool.folder if self._is_closed else self.spool.set_aside()

    def close(self) -> None:
        """Leave the spool to others. Nothing here touches it afterwards."""
        with self._lock:
            if not self._is_closed:
                self._is_closed = True
                self.spool.close()

    def _pack(self) -> None:
        if items := [self._added.popleft() for _ in range(len(self._added))]:
            batch = join(list(_as_batches(items)))
            for start, part in in_parts(batch, self._batch_events):
                self._parcels.append(Parcel(self._next_index + start, part))
                self._merge_newest()
            self._next_index += len(batch)

    def _merge_newest(self) -> None:
        """Join the two newest parcels while the older is at most twice the newer, and both fit in one batch.

        So n events that trickle in make about log2(n) files, and each event is written about log2(n) times. The oldest
        parcel is left alone, since it may be on its way to the monitor.
        """
        while len(self._parcels) > 2:
            older, newer = self._parcels[-2], self._parcels[-1]
            older_load, newer_load = load(older.batch), load(newer.batch)
            if older_load > 2 * newer_load or older_load + newer_load > self._batch_events:
                return
            self._parcels[-2] = Parcel(older.first_index, join([older.batch, newer.batch]), older.files + newer.files)
            self._parcels.pop()


def _as_batches(items: list[Row | Batch | int]) -> Iterator[Batch]:
    steps_done = [item for item in items if isinstance(item, int)]
    for are_rows, run in groupby(
        (item for item in items if not isinstance(item, int)), lambda item: type(item) is tuple
    ):
        if are_rows:
            omega, label, step = zip(*run, strict=True)
            yield EventBatch(omega, None if label[0] is None else label, None if step[0] is None else step)
        else:
            yield from run  # type: ignore[misc]
    if steps_done:
        yield EventBatch(steps_done=steps_done[-1])


# With nothing to send, the sender asks this often, so that a cancellation is heard between events.
_POLL_SECONDS = 0.5
# Events go to disk once the monitor has been silent for this long.
_STALL_SECONDS = 1.0
# A stopped thread ends at once, unless its disk hangs or it needs a lock that an interrupted thread holds.
_JOIN_SECONDS = 10.0


class Sender:
    """Sends one parcel at a time, and retries for as long as the run is open. Only `wait_until` ever gives up.

    Args:
        link: The link to the run, or else a function that makes one attempt to open it.

    Attributes:
        run: The run as it was when opened.
        status: The monitor's latest answer.
        acknowledged: The load that this sender has had committed.
        closed: Whether it takes no more events.
        inherited: Whether it is a copy, in a forked child, of one whose thread is in the parent.
    """

    def __init__(
        self, connection: Connection, run: RunInfo, link: Link | Callable[[], Link], outbox: Outbox, interval: float
    ) -> None:
        self.run = run
        self.status: Status = run.status
        self.acknowledged = 0
        self.closed = self.inherited = False
        self._failure: MonitorError | None = None
        self._connection = connection
        self._link = link
        self._outbox = outbox
        self._interval = interval
        self._outage = Outage()
        self._last_error: MonitorError | None = None
        self._answered_at = time.monotonic()
        self._asked_at: float | None = None
        self._save_failed = False
        self._warned: set[str] = set()
        # Threads wake each other through queues. SIGTERM could interrupt one that holds the lock of an Event or of a
        # Condition, and the last send would then wait for that lock.
        self._wake: SimpleQueue[None] = SimpleQueue()
        self._waiters: list[SimpleQueue[None]] = []
        self._is_hurried = False
        self._thread = StoppableThread(self._work, f"gibbs-sender-{run.name}")
        self._stopped = self._thread.stopped
        self._thread.start()
        lifetime.run_opened(self)

    @property
    def is_busy(self) -> bool:
        return self._outbox.is_locked

    def hurry(self) -> None:
        if not self._is_hurried:
            self._is_hurried = True
            self._wake.put(None)

    def flush(self) -> None:
        self.wait_until(lambda: self._outbox.empty)

    def close(self) -> None:
        """A second caller waits like the first, whose thread may be one that nobody waits for, as under asyncio."""
        if self.inherited or self._stopped.is_set():
            return
        self.closed = True
        try:
            self.flush()
        except MonitorError:
            raise
        except BaseException:
            log.warning("%s", self.save_unsent())
            raise
        finally:
            self._stop()

    def drain(self) -> None:
        self.hurry()
        while not self._outbox.empty and self._failure is None and self._last_error is None:
            time.sleep(0.01)
            self.hurry()
        if not self._outbox.empty:
            log.warning("%s", self.save_unsent())
        self._stop()

    def disown(self) -> None:
        self.closed = self.inherited = True

    def save(self) -> OSError | None:
        try:
            self._outbox.save()
        except OSError as error:
            if not self._save_failed:
                log.warning("cannot save unsent events (%s); they are in memory only", error)
            self._save_failed = True
            return error
        return None

    def save_if_stalled(self) -> None:
        asked_at = self._asked_at
        if self._last_error or (asked_at is not None and time.monotonic() - asked_at >= _STALL_SECONDS):
            self.save()

    def check(self) -> None:
        """Raise the refusal that has ended the thread, if one has.

        The events are saved here, by the caller, who may have recorded more since the refusal came.
        """
        if (failure := self._failure) is not None:
            error = copy(failure)
            if not self._outbox.empty:
                error.args = (f"{failure}. {self.save_unsent()}",)
            raise error

    def wait_until(self, done: Callable[[], bool]) -> None:
        """Raises as `check` does, or `UnavailableError` once the monitor has been silent for the client's patience."""
        began = time.monotonic()
        waiter: SimpleQueue[None] = SimpleQueue()
        self._waiters.append(waiter)
        try:
            while not done():
                self.check()
                if self._stopped.is_set() and not done():
                    raise UnavailableError(f"run {self.run.name!r} was closed meanwhile. {self.save_unsent()}")
                # After every answer, since the parcel that went may have been packed before the latest events.
                self.hurry()
                silence = max(self._outage.seconds, time.monotonic() - max(began, self._answered_at))
                error = self._last_error or UnavailableError(
                    f"no answer from the monitor at {self._connection.address}"
                )
                if silence >= self._connection.patience or self._connection.is_hopeless(error):
                    self._last_error = error
                    duration = "" if is_tls_mistake(error) else f" for {silence:.0f} s"
                    raise UnavailableError(f"{error}{duration}. {self.save_unsent()}", field=error.field)
                _wait(waiter, min(self._connection.patience - silence, 1.0))
        finally:
            self._waiters.remove(waiter)

    def save_unsent(self) -> str:
        """Put the unsent events on disk, and say where they are."""
        batch = self._outbox.unsent()
        if batch is None:
            return "No events are unsent"
        unsent = f"The {len(batch.omega):,} unsent events of run {self.run.name!r}"
        if (error := self.save()) is not None:
            return f"{unsent} could not be saved ({error}); they are in the run's `unsent` attribute"
        if self._failure is not None and self._outbox.spool.is_refused:
            return f"{unsent} are saved in {self._outbox.set_aside()}"
        return f"{unsent} are saved in {self._outbox.spool.folder}, and are sent when the run is next opened"

    def _stop(self) -> None:
        """End the thread, and only then let others have the run and the spool."""
        self._thread.stop()
        self._wake.put(None)
        if self._thread is not threading.current_thread():
            self._thread.join(_JOIN_SECONDS)
        if not self._outbox.empty:
            self.save()
        if not self._thread.is_alive():
            self._outbox.close()
        if isinstance(self._link, Link) and self._last_error is None:
            self._link.release()
        lifetime.run_closed(self)

    def _work(self) -> None:
        send_at = 0.0
        while not self._stopped.is_set():
            try:
                if self._is_hurried or self._outbox.backlog or time.monotonic() >= send_at:
                    self._is_hurried = False
                    self._send()
                    send_at = time.monotonic() + self._interval
                if time.monotonic() - self._answered_at >= _POLL_SECONDS or self._last_error:
                    self._poll()
                if not self._outbox.backlog:
                    _wait(self._wake, min(send_at - time.monotonic(), _POLL_SECONDS))
            except UnavailableError as error:
                self._last_error = error
                self.save()
                self._stopped.wait(self._outage.failed(error))
            except Stopped:
                return
            except Exception as error:
                self._fail(error)
                return

    def _send(self) -> None:
        if (parcel := self._outbox.next_parcel()) is not None:
            self._asked_at = time.monotonic()
            link, spool = self._linked(), self._outbox.spool
            offset = (spool.first_index or 0) if isinstance(spool, WaitingSpool) else 0
            with spool.noting_refusal():
                self.status = link.push(offset + parcel.first_index, parcel.batch)
            self._log_new_warnings()
            self.acknowledged += load(parcel.batch)
            self._outbox.acknowledge()
            self._answered()

    def _poll(self) -> None:
        self._asked_at = time.monotonic()
        link = self._linked()
        with self._outbox.spool.noting_refusal():
            try:
                self.status = link.poll()
            except UnknownRunError:
                # A run that has stopped has given its answer, and may be deleted. Only more events would be an error.
                if not self.status.should_stop:
                    raise
        self._log_new_warnings()
        self._answered()

    def _linked(self) -> Link:
        if not isinstance(self._link, Link):
            self._link = link = self._link()
            self.run, self.status = link.run, link.run.status
        return self._link

    def _log_new_warnings(self) -> None:
        for warning in self.status.warnings:
            # Starts differ at first in every healthy run.
            is_early = warning.code == WarningCode.STARTS_DIFFER and not self.status.should_stop
            if warning.code not in self._warned and not is_early:
                self._warned.add(warning.code)
                log.warning("warning: %s: %s (run %r)", warning.code, printable(warning.message), self.run.name)

    def _answered(self) -> None:
        self._outage.ended()
        self._last_error, self._answered_at, self._asked_at = None, time.monotonic(), None
        self._wake_waiters()

    def _fail(self, error: Exception) -> None:
        self._failure = error if isinstance(error, MonitorError) else MonitorError(f"the sender failed: {error!r}")
        self._wake_waiters()
        self.save()

    def _wake_waiters(self) -> None:
        for waiter in list(self._waiters):
            waiter.put(None)


def _wait(wake: SimpleQueue[None], seconds: float) -> None:
    with suppress(Empty):
        wake.get(timeout=max(seconds, 0))
