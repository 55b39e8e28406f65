"""Where a request's work is done, so that no run can hold up another.

The event loop owns the runs, and does what is quick. Threads wait for the store, and long work is done in slices.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from monitor_service.errors import MonitorError
from monitor_service.rule.work import Work
from monitor_service.server.slicing import Slicer, advance
from monitor_service.store.contract import LockedError

A = TypeVar("A")
T = TypeVar("T")

_log = logging.getLogger(__name__)

_STORE_THREADS = 8
# Work that is done within these never leaves the loop. That of most pushes is.
_QUICK_SECONDS = 0.0005
_FEW_EVENTS = 20_000
# Longer than the database lets a frozen replica or a vanished host keep a lock, and shorter than a client's deadline.
_LOCK_PATIENCE_SECONDS = 15.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 0.5


class Workers:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_STORE_THREADS, "gibbs-store")
        self._slicer = Slicer()
        self._tasks: set[asyncio.Task[Any]] = set()

    async def do(self, call: Callable[[], T]) -> T:
        """For a call that blocks. If it meets a lock it is made again, and holds no thread in between."""
        deadline, pause = time.monotonic() + _LOCK_PATIENCE_SECONDS, _FIRST_PAUSE_SECONDS
        while True:
            try:
                return await self.do_once(call)
            except LockedError:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def do_once(self, call: Callable[[], T]) -> T:
        """For a call that blocks, and that others wait behind. If it meets a lock, it raises `LockedError`."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, call)

    async def convert(self, events: int, function: Callable[[A], T], argument: A) -> T:
        """For work that is a few passes over this many events."""
        return function(argument) if events <= _FEW_EVENTS else await self.do(lambda: function(argument))

    async def compute(self, work: Work[T], *, is_quick: bool = True) -> T:
        if is_quick and (result := advance(work, _QUICK_SECONDS)):
            return result[0]
        return await asyncio.wrap_future(self._slicer.submit(work))

    def start(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that outlives its caller, but not the server."""
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        """A refusal that nobody waits for any longer is no news."""
        self._tasks.discard(task)
        if not task.cancelled() and not isinstance(error := task.exception(), MonitorError | None):
            _log.error("a task failed", exc_info=error)

    async def close(self) -> None:
        """Drops what is under way. A replay is only a cache, and a push that is cut off is safe to send again."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        self._slicer.close()
        self._threads.shutdown(cancel_futures=True)
