"""Where a request's work is done, so that no run can hold up another.

The event loop owns the runs. Threads wait for the store. A rule's long work goes to one thread in slices, which take
turns: Python computes on one core at a time, and more threads would only keep the loop waiting for it.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from monitor_service.rule.work import Work

A = TypeVar("A")
T = TypeVar("T")

_STORE_THREADS = 8
# Work that is done within the first of these never leaves the loop. Most pushes are.
_FIRST_SLICE_SECONDS = 0.0004
_SLICE_SECONDS = 0.001
_FEW_EVENTS = 20_000


class Workers:
    def __init__(self) -> None:
        self._waiting = ThreadPoolExecutor(_STORE_THREADS, "gibbs-store")
        self._computing = ThreadPoolExecutor(1, "gibbs-rule")
        self._slices = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()

    async def do(self, call: Callable[[], T]) -> T:
        """For a call that blocks."""
        return await asyncio.get_running_loop().run_in_executor(self._waiting, call)

    async def convert(self, events: int, function: Callable[[A], T], argument: A) -> T:
        """For work that is a few passes over this many events."""
        return function(argument) if events <= _FEW_EVENTS else await self.do(lambda: function(argument))

    async def compute(self, work: Work[T], *, is_quick: bool = True) -> T:
        result = _advance(work, _FIRST_SLICE_SECONDS) if is_quick else None
        while not result:
            async with self._slices:
                result = await asyncio.get_running_loop().run_in_executor(
                    self._computing, _advance, work, _SLICE_SECONDS
                )
        return result[0]

    def start(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that outlives its caller, but not the server."""
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        """Drops what is under way. A replay is only a cache, and a push that is cut off is safe to send again."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        for threads in (self._waiting, self._computing):
            threads.shutdown(cancel_futures=True)


def _advance(work: Work[T], seconds: float) -> tuple[T] | None:
    """Its result, if it ends in that time."""
    deadline = time.perf_counter() + seconds
    try:
        while time.perf_counter() < deadline:
            next(work)
    except StopIteration as end:
        return (end.value,)
    return None
