"""One sampler to a chain.

A holder's silence says that it has died, but only once someone is listening. So a newcomer writes its name beside the
holder's, and waits. The holder's next call, to any replica, strikes the name out. A live sampler thus costs the store
no writes, and no two clocks are compared.
"""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from monitor_service.errors import MonitorError, RunBusyError, UnavailableError
from monitor_service.server.known_run import unknown_run
from monitor_service.server.scheduling import Workers
from monitor_service.server.served_run import ServedRun
from monitor_service.store.contract import Hold, Store
from monitor_service.wire.transport import SILENCE_SECONDS

_LOOK_SECONDS = 0.05


class Holds:
    def __init__(self, store: Store, workers: Workers) -> None:
        self._store = store
        self._workers = workers
        # The ids of the runs that a newcomer waits for here, once for each newcomer.
        self._contested: list[str] = []

    async def claim(self, run: ServedRun, writer: str, *, replays: bool) -> None:
        """Make a sampler the holder.

        Raises:
            RunBusyError: Another sampler holds the run, and is alive.
        """
        if replays and (await self._read(run)).writer not in ("", writer):
            self._try_later(self._contest(run, writer))
            return
        # On a store that cannot be written nobody can splice a record, and a sampler must still hear of its stop.
        with suppress(UnavailableError):
            await self._contest(run, writer)

    async def heard(self, run: ServedRun, writer: str) -> None:
        """A sampler has called. If it is the holder, any newcomer is turned away."""
        if writer and (run.stored.rival or run.id in self._contested):
            with suppress(UnavailableError):
                if (hold := await self._read(run)).writer == writer and hold.rival:
                    await self._swap(run, hold, Hold(writer))

    async def release(self, run: ServedRun, writer: str) -> None:
        while (hold := await self._read(run)).writer == writer and not await self._swap(run, hold, Hold()):
            pass

    async def _contest(self, run: ServedRun, writer: str) -> None:
        self._contested.append(run.id)
        try:
            challenged, since = "", 0.0
            while (hold := await self._read(run)).writer != writer:
                if hold.writer and hold.writer != challenged:
                    if await self._swap(run, hold, Hold(hold.writer, writer)):
                        challenged, since = hold.writer, time.monotonic()
                elif hold.writer and not hold.rival:
                    raise RunBusyError(
                        f"another sampler is feeding run {run.name!r}, and a chain has only one; close that one, or "
                        'give this one a run of its own with another name or if_exists="new"',
                        field="name",
                    )
                elif not hold.writer or time.monotonic() - since >= SILENCE_SECONDS:
                    await self._swap(run, hold, Hold(writer))
                else:
                    await asyncio.sleep(_LOOK_SECONDS)
        finally:
            self._contested.remove(run.id)

    def _try_later(self, contest: Coroutine[Any, Any, None]) -> None:
        async def attempt() -> None:
            with suppress(MonitorError):
                await contest

        self._workers.start(attempt())

    async def _read(self, run: ServedRun) -> Hold:
        for stored in await self._workers.do(lambda: self._store.find_runs([run.name])):
            if stored.id == run.id:
                return Hold(stored.writer, stored.rival)
        raise unknown_run(run.name)

    async def _swap(self, run: ServedRun, old: Hold, new: Hold) -> bool:
        return await self._workers.do(lambda: self._store.swap_hold(run.id, old, new))
