"""Where a request's work is done, so that no run can hold up another.

The event loop owns the runs, and does what is quick. Threads wait for the store, and requests that arrive during a call
to the store share the next call (group commit). One thread does all long work, in slices that take turns: Python
computes on one core at a time, so more threads would only keep the event loop waiting.
"""

import asyncio
import gc
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from monitor_service.errors import MonitorError
from monitor_service.rule.work import Work
from monitor_service.store.contract import LockedError

A = TypeVar("A")
T = TypeVar("T")

_SLICE_SECONDS = 0.001
_PAUSE_SECONDS = 1e-5

_Queue = deque[tuple[Work[Any], Future[Any]]]


def run_as_process(main: Coroutine[Any, Any, None]) -> None:
    """Run a server that has its process to itself, with the interpreter and the event loop set up for that."""
    # A push hands the interpreter over a dozen times. At the default 5 ms each, one replay would slow all other runs.
    sys.setswitchinterval(0.0005)
    # Requests that wait for a commit outlive the default 700 allocations, and collecting took a tenth of the time.
    gc.freeze()
    gc.set_threshold(20_000)
    # A rule's products are small, and BLAS's other threads would spin on the samplers' cores after each.
    threadpool_limits(1, "blas")
    if sys.platform == "win32":
        asyncio.run(main)
    else:
        # It saves a tenth of a small push's time. An embedded monitor need not wait for the import.
        import uvloop

        uvloop.run(main)


class Slicer:
    """Every other slice goes to work that is new, so that a short job does not wait for a round of the long ones."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "gibbs-rule")
        self._new: _Queue = deque()
        self._old: _Queue = deque()
        self._was_new = False

    def submit(self, work: Work[T]) -> Future[T]:
        """Work whose future is cancelled is dropped."""
        outcome: Future[T] = Future()
        self._new.append((work, outcome))
        self._thread.submit(self._slice)
        return outcome

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _slice(self) -> None:
        self._was_new = bool(self._new) and not (self._was_new and self._old)
        work, outcome = (self._new if self._was_new else self._old).popleft()
        if outcome.cancelled():
            return
        try:
            if result := advance(work, _SLICE_SECONDS):
                _conclude(outcome, outcome.set_result, result[0])
            else:
                self._old.append((work, outcome))
                self._thread.submit(self._slice)
        except BaseException as error:
            _conclude(outcome, outcome.set_exception, error)
        # Only a real pause lets a thread that is waiting for the interpreter have it at once.
        time.sleep(_PAUSE_SECONDS)


def advance(work: Work[T], seconds: float) -> tuple[T] | None:
    """The work's result, if the work ends within that much of this thread's processor time."""
    deadline, used = time.perf_counter() + seconds, time.thread_time()
    try:
        while True:
            next(work)
            # The second clock is slow to read, but does not count the time for which other threads had the interpreter.
            if time.perf_counter() >= deadline:
                if (left := seconds - (time.thread_time() - used)) <= 0:
                    return None
                deadline = time.perf_counter() + left
    except StopIteration as end:
        return (end.value,)


def _conclude(outcome: Future[Any], setter: Callable[[Any], None], value: object) -> None:
    if outcome.set_running_or_notify_cancel():
        setter(value)


_log = logging.getLogger(__name__)

_STORE_THREADS = 8
# Work within these bounds never leaves the event loop. Going to a thread and back costs as much as a small push does,
# so small pushes must be within them on a slow host too.
_QUICK_SECONDS = 0.001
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
        """Make a blocking call in a thread. If it meets a lock it is made again, and holds no thread in between."""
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
        """Make a blocking call that others wait behind. If it meets a lock, it raises `LockedError`."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, call)

    async def convert(self, events: int, function: Callable[[A], T], argument: A) -> T:
        """Call a function that makes a few passes over this many events, in a thread if they are many."""
        return function(argument) if events <= _FEW_EVENTS else await self.do(lambda: function(argument))

    async def compute(self, work: Work[T], *, is_quick: bool = True) -> T:
        if is_quick and (result := advance(work, _QUICK_SECONDS)):
            return result[0]
        return await self.begin(work)

    def begin(self, work: Work[T]) -> asyncio.Future[T]:
        """Set long work going while the caller waits for something else. Cancelling the future drops the work."""
        return asyncio.wrap_future(self._slicer.submit(work))

    def start(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that outlives its caller, but not the server."""
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        """A refusal that nobody waits for any longer is no news."""
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, MonitorError):
            _log.error("a task failed", exc_info=error)

    async def close(self) -> None:
        """Drops what is under way. A replay is only a cache, and a push that is cut off is safe to send again."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        self._slicer.close()
        self._threads.shutdown(cancel_futures=True)


Item = TypeVar("Item")
Result = TypeVar("Result")

# Together these bound how long a call keeps the next one waiting.
_MOST_ITEMS = 64
_MOST_BYTES = 2**20


class SharedCalls(Generic[Item, Result]):
    """A lone request never waits for company, and a request that meets a lock waits for it alone.

    Args:
        call: Blocks, and gives a result for each item. It must be safe to repeat.
        size: The bytes of an item.
    """

    def __init__(
        self,
        workers: Workers,
        call: Callable[[Sequence[Item]], Sequence[Result]],
        size: Callable[[Item], int] = lambda _: 0,
    ) -> None:
        self._workers, self._call, self._size = workers, call, size
        self._waiting: deque[tuple[Item, asyncio.Future[tuple[Result] | None]]] = deque()
        self._is_busy = False

    async def __call__(self, item: Item) -> Result:
        if self._is_busy:
            answer: asyncio.Future[tuple[Result] | None] = asyncio.get_running_loop().create_future()
            self._waiting.append((item, answer))
            if shared := await answer:
                return shared[0]
        else:
            with suppress(LockedError):
                return await self._at_once(item)
        # After a shared call has failed each tries alone, and so gets an error, or waits, only if the cause is its own.
        return (await self._workers.do(lambda: self._call([item])))[0]

    async def _at_once(self, item: Item) -> Result:
        self._is_busy = True
        try:
            return (await self._workers.do_once(lambda: self._call([item])))[0]
        finally:
            self._is_busy = bool(self._waiting)
            if self._waiting:
                self._workers.start(self._serve())

    async def _serve(self) -> None:
        try:
            while self._waiting:
                await self._serve_some()
        finally:
            self._is_busy = False

    async def _serve_some(self) -> None:
        group = [self._waiting.popleft()]
        room = _MOST_BYTES - self._size(group[0][0])
        while self._waiting and len(group) < _MOST_ITEMS and (room := room - self._size(self._waiting[0][0])) >= 0:
            group.append(self._waiting.popleft())
        results: Sequence[tuple[Result] | None]
        try:
            items = [item for item, _ in group]
            results = [(each,) for each in await self._workers.do_once(lambda: self._call(items))]
        except Exception:
            results = [None] * len(group)
        for (_, answer), result in zip(group, results, strict=True):
            if not answer.done():
                answer.set_result(result)
