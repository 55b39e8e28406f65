"""Keeps a process's unsent events through its end: an exit, a worker's return, SIGTERM, or a fork."""

import atexit
import multiprocessing
import multiprocessing.util
import os
import signal
import sys
import threading
import time
from types import FrameType
from typing import Any, Protocol
from weakref import WeakSet

from monitor_service.client.connection import log
from monitor_service.errors import MonitorError

# After SIGTERM the events are saved first, and then sent for this long. Schedulers allow 30 s by default.
_LAST_SEND_SECONDS = 5.0
_RETRY_SECONDS, _REPEAT_SECONDS = 0.005, 0.5
_WATCH_SECONDS = 0.25


class Feeder(Protocol):
    """What an open run offers here."""

    @property
    def is_busy(self) -> bool:
        """Whether some thread is in the middle of its buffer."""

    def save(self) -> object: ...

    def save_if_stalled(self) -> None: ...

    def drain(self) -> None:
        """Send what can be sent, for a process that is about to be ended."""

    def close(self) -> None: ...

    def disown(self) -> None:
        """Let go of the run in a forked child, since the run is the parent's."""


class _Process:
    """What this process has open. A forked child gets a new one."""

    def __init__(self) -> None:
        self.feeders: list[Feeder] = []
        self.clients: WeakSet[object] = WeakSet()
        self.is_watched = False


_process = _Process()


def client_opened(client: object) -> None:
    """Only the main thread can take a signal over, and it may open the client and leave the runs to others."""
    _process.clients.add(client)
    _take_sigterm()


def client_closed(client: object) -> None:
    _process.clients.discard(client)
    if not _process.clients and not _process.feeders:
        _give_sigterm_back()


def run_opened(feeder: Feeder) -> None:
    _process.feeders.append(feeder)
    _take_sigterm()
    if not _process.is_watched:
        _process.is_watched = True
        threading.Thread(target=_watch, args=(_process,), name="gibbs-spool", daemon=True).start()
        if multiprocessing.parent_process() is not None:
            # A worker ends with os._exit, which skips `atexit`.
            multiprocessing.util.Finalize(None, _close_all, exitpriority=100)


def run_closed(feeder: Feeder) -> None:
    if feeder in _process.feeders:
        _process.feeders.remove(feeder)


def _watch(process: _Process) -> None:
    """A sender whose call hangs cannot save anything itself."""
    while True:
        time.sleep(_WATCH_SECONDS)
        for feeder in list(process.feeders):
            feeder.save_if_stalled()


@atexit.register
def _close_all() -> None:
    for feeder in list(_process.feeders):
        try:
            feeder.close()
        except MonitorError as error:
            log.error("%s", error)


class _SigtermHandler:
    """Saves the events, and then does what would have been done without it."""

    def __init__(self, earlier: Any) -> None:
        self.earlier = earlier
        self._calls = 0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._calls += 1
        feeders = list(_process.feeders)
        # A program that has installed a handler since may call this one from it. The end is then up to that program.
        is_in_charge = signal.getsignal(signal.SIGTERM) is self
        if any(feeder.is_busy for feeder in feeders):
            # This very thread may have been interrupted there, so it has to go on first.
            if is_in_charge:
                threading.Thread(target=self._signal_again, args=(number, self._calls)).start()
                return
        else:
            for feeder in feeders:
                feeder.save()
        if callable(self.earlier):
            self.earlier(number, frame)
        elif is_in_charge:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            _drain(feeders)
            signal.raise_signal(signal.SIGTERM)

    def _signal_again(self, number: int, calls: int) -> None:
        """Until the handler has run, since a signal that comes as the main thread begins to wait does not wake it."""
        time.sleep(_RETRY_SECONDS)
        while self._calls == calls:
            os.kill(os.getpid(), number)
            time.sleep(_REPEAT_SECONDS)
            if signal.getsignal(number) is not self or not threading.main_thread().is_alive():
                return


def _drain(feeders: list[Feeder]) -> None:
    """Send in other threads, since this one may have been interrupted while it held any lock."""
    threads = [threading.Thread(target=feeder.drain, daemon=True) for feeder in feeders]
    for thread in threads:
        thread.start()
    deadline = time.monotonic() + _LAST_SEND_SECONDS
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))


def _take_sigterm() -> None:
    earlier = signal.getsignal(signal.SIGTERM)
    # None is a handler that was not set from Python, and cannot be called from it.
    is_free = not isinstance(earlier, _SigtermHandler) and earlier not in (signal.SIG_IGN, None)
    if is_free and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _SigtermHandler(earlier))


def _give_sigterm_back() -> None:
    handler = signal.getsignal(signal.SIGTERM)
    if isinstance(handler, _SigtermHandler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler.earlier)


def _after_fork() -> None:
    global _process
    inherited, _process = _process, _Process()
    for feeder in inherited.feeders:
        feeder.disown()
    _give_sigterm_back()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_after_fork)
