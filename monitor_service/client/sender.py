"""The background thread that empties a run's outbox."""

import threading
import time
from collections.abc import Callable
from copy import copy

from monitor_service.client.connection import Connection, Outage, log
from monitor_service.client.outbox import Outbox
from monitor_service.client.spool import UNMENDABLE
from monitor_service.errors import MonitorError, UnavailableError
from monitor_service.rule.groups import load
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.runs import status_from_wire

# With nothing to send, the sender asks this often, so that a cancellation is heard between events.
_POLL_SECONDS = 0.5


class Sender:
    """Sends one parcel at a time, and retries for as long as the run is open. Only `wait_until` ever gives up.

    Attributes:
        status: The monitor's latest answer.
        acknowledged: The load that this sender has had committed.
    """

    def __init__(self, connection: Connection, run: RunInfo, outbox: Outbox, interval: float) -> None:
        self.status: Status = run.status
        self.acknowledged = 0
        self._failure: MonitorError | None = None
        self._connection = connection
        self._run = run
        self._outbox = outbox
        self._interval = interval
        self._outage = Outage()
        self._last_error: MonitorError | None = None
        self._answered_at = time.monotonic()
        self._save_failed = False
        self._wake = threading.Event()
        self._stopped = threading.Event()
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name=f"gibbs-sender-{run.name}", daemon=True).start()

    def hurry(self) -> None:
        if not self._wake.is_set():
            self._wake.set()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()

    def check(self) -> None:
        """Raise the refusal that has ended the thread, if one has.

        The events are saved here, by the caller, who may have recorded more since the refusal came.
        """
        if (failure := self._failure) is not None:
            error = copy(failure)
            if not self._outbox.empty:
                error.args = (f"{failure}. {self.save_unsent(refused=isinstance(failure, UNMENDABLE))}",)
            raise error

    def wait_until(self, done: Callable[[], bool]) -> None:
        """Raises as `check` does, or `UnavailableError` once the monitor has been silent for the client's patience."""
        began = time.monotonic()
        with self._changed:
            while not done():
                self.check()
                # After every answer, since the parcel that went may have been packed before the latest events.
                self.hurry()
                silence = max(self._outage.seconds, time.monotonic() - max(began, self._answered_at))
                if silence >= self._connection.patience:
                    self._last_error = self._last_error or UnavailableError(
                        f"no answer from the monitor at {self._connection.address}"
                    )
                    raise UnavailableError(f"{self._last_error} for {silence:.0f} s. {self.save_unsent()}")
                self._changed.wait(min(self._connection.patience - silence, 1.0))

    def save_unsent(self, *, refused: bool = False) -> str:
        """Put the unsent events on disk, and say where they are."""
        batch = self._outbox.unsent()
        if batch is None:
            return "No events are unsent"
        unsent = f"The {len(batch.omega):,} unsent events of run {self._run.name!r}"
        if (error := self._save()) is not None:
            return f"{unsent} could not be saved ({error}); they are in the run's `unsent` attribute"
        if refused:
            return f"{unsent} are saved in {self._outbox.set_aside()}"
        return f"{unsent} are saved in {self._outbox.spool.folder}, and are sent when the run is next opened"

    def _save(self) -> OSError | None:
        try:
            self._outbox.save()
        except OSError as error:
            if not self._save_failed:
                log.warning("cannot save unsent events (%s); they are in memory only", error)
            self._save_failed = True
            return error
        return None

    def _work(self) -> None:
        while not self._stopped.is_set():
            try:
                if not self._exchange():
                    self._wake.wait(self._interval)
                    self._wake.clear()
            except UnavailableError as error:
                self._last_error = error
                self._save()
                self._stopped.wait(self._outage.failed(error))
            except Exception as error:
                # Closing the channel fails a call that is under way, which is no news.
                if not self._stopped.is_set():
                    self._fail(error)
                return

    def _exchange(self) -> bool:
        """Send a parcel, or poll if it is time. True if more should go at once."""
        parcel = self._outbox.next_parcel()
        if parcel is not None:
            self.status = self._connection.push(self._run, self._outbox.spool.source, parcel.first_index, parcel.batch)
            self.acknowledged += load(parcel.batch)
            self._outbox.acknowledge()
        elif not self.status.should_stop and time.monotonic() - self._answered_at >= _POLL_SECONDS:
            run = self._connection.call("GetRun", pb.GetRunRequest(name=self._run.name)).run
            if run.id == self._run.id:
                self.status = status_from_wire(run.status)
        else:
            return False
        self._outage.ended()
        self._last_error, self._answered_at = None, time.monotonic()
        with self._changed:
            self._changed.notify_all()
        return self._outbox.backlog

    def _fail(self, error: Exception) -> None:
        with self._changed:
            self._failure = error if isinstance(error, MonitorError) else MonitorError(f"the sender failed: {error!r}")
            self._changed.notify_all()
        self._save()
