"""The threads that do blocking work for the event loop, shared out so that no run can hold up another."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakKeyDictionary

from monitor_service.errors import UnavailableError
from monitor_service.server.registry import Registry
from monitor_service.server.run import ServedRun

T = TypeVar("T")

_THREADS = 8
# A replay longer than this takes over a tenth of a second. Those queue for one thread, and leave the others free.
_LONG_REPLAY_EVENTS = 100_000
_LONG_REPLAY_ENTRIES = 1000


class Workers:
    def __init__(self, registry: Registry, memory_events: int) -> None:
        self._registry = registry
        self._memory_events = memory_events
        self._usual = ThreadPoolExecutor(_THREADS, "gibbs-worker")
        self._slow = ThreadPoolExecutor(1, "gibbs-replay")
        self._turns: WeakKeyDictionary[ServedRun, asyncio.Lock] = WeakKeyDictionary()

    async def do(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._usual, work)

    async def in_turn(self, run: ServedRun, work: Callable[[], T], *, loads: bool = True) -> T:
        """Requests for a busy run wait here and not in a thread, where they would starve other runs.

        The turn ends with the work, not with the caller, who may give up sooner and try again.
        """
        turn = self._turns.get(run) or self._turns.setdefault(run, asyncio.Lock())
        await turn.acquire()
        try:
            working = asyncio.get_running_loop().run_in_executor(self._threads_for(run) if loads else self._usual, work)
        except BaseException:
            turn.release()
            raise
        working.add_done_callback(lambda _: turn.release())
        return await asyncio.shield(working)

    def close(self) -> None:
        for threads in (self._usual, self._slow):
            threads.shutdown(cancel_futures=True)

    def _threads_for(self, run: ServedRun) -> Executor:
        if run.loaded:
            return self._usual
        # Runs that are in memory go on, since they are the ones that will finish and make room.
        # An ensemble holds no events, so it takes none of that room.
        if run.config.kind == "chain" and self._registry.resident_events() > self._memory_events:
            raise UnavailableError("the monitor's memory is taken by other runs; try again later")
        long = run.stored.length > _LONG_REPLAY_EVENTS or run.stored.entries > _LONG_REPLAY_ENTRIES
        return self._slow if long else self._usual
