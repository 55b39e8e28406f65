"""One call to the store for all the requests that arrive while the last is under way. This is group commit."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from monitor_service.server.workers import Workers
from monitor_service.store.contract import LockedError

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
