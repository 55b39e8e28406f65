"""The client for asyncio programs.

It is the blocking client with its waits moved off the event loop. Buffering, retries and unsent events are that
client's, so the two cannot drift apart.
"""

import asyncio
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from monitor_service.client.monitor import MonitorClient
from monitor_service.client.run import Run
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo

P = ParamSpec("P")
T = TypeVar("T")


async def _off_loop(work: Callable[[], T]) -> T:
    """A thread of its own: in the loop's small pool, a few long watches or an outage would starve all other calls."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def call() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, name="gibbs-wait", daemon=True).start()
    return await asyncio.wrap_future(future)


def _awaited(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], Awaitable[T]]:
    @wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await _off_loop(lambda: method(self._blocking, *args, **kwargs))

    return call


def _iterated(method: Callable[Concatenate[Any, P], Iterator[T]]) -> Callable[Concatenate[Any, P], AsyncIterator[T]]:
    @wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        items = method(self._blocking, *args, **kwargs)
        while (item := await _off_loop(lambda: next(items, None))) is not None:
            yield item

    return call


def _buffered(method: Callable[Concatenate[Any, P], None]) -> Callable[Concatenate[Any, P], Awaitable[None]]:
    @wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> None:
        method(self._blocking, *args, **kwargs)
        if self._blocking._is_full():
            await _off_loop(self._blocking._wait_for_room)

    return call


def _opening(method: Callable[Concatenate[Any, P], Run]) -> Callable[Concatenate[Any, P], Awaitable["AsyncRun"]]:
    @wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> AsyncRun:
        return AsyncRun(await _awaited(method)(self, *args, **kwargs))

    return call


def _constructing(kind: Callable[P, object]) -> Callable[Concatenate[Any, P], None]:
    def construct(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> None:
        self._blocking = kind(*args, **kwargs)

    return construct


class AsyncRun:
    """`Run`, with its methods awaited. Recording gives way to the loop only when the buffer is full."""

    def __init__(self, run: Run) -> None:
        self._blocking = run
        run._waits_for_room = False

    record = _buffered(Run.record)
    record_group = _buffered(Run.record_group)
    record_batch = _buffered(Run.record_batch)
    advance = _buffered(Run.advance)
    flush = _awaited(Run.flush)
    close = _awaited(Run.close)

    @property
    def info(self) -> RunInfo:
        return self._blocking.info

    @property
    def status(self) -> Status:
        return self._blocking.status

    @property
    def should_stop(self) -> bool:
        return self._blocking.should_stop

    @property
    def inherited_stop(self) -> bool:
        return self._blocking.inherited_stop

    @property
    def next_index(self) -> int:
        return self._blocking.next_index

    @property
    def unsent(self) -> Any:
        return self._blocking.unsent

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class AsyncMonitorClient:
    """`MonitorClient`, with the same arguments, its methods awaited and its iterators asynchronous."""

    __init__ = _constructing(MonitorClient)
    open_run = _opening(MonitorClient.open_run)
    get_run = _awaited(MonitorClient.get_run)
    cancel_run = _awaited(MonitorClient.cancel_run)
    delete_run = _awaited(MonitorClient.delete_run)
    send_unsent = _awaited(MonitorClient.send_unsent)
    close = _awaited(MonitorClient.close)
    list_runs = _iterated(MonitorClient.list_runs)
    watch_run = _iterated(MonitorClient.watch_run)
    read_events = _iterated(MonitorClient.read_events)
    read_checkpoints = _iterated(MonitorClient.read_checkpoints)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
