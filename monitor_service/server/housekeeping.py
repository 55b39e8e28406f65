"""What a server does by the clock. None of it changes a verdict."""

import asyncio
import heapq
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from monitor_service.errors import MonitorError
from monitor_service.limits import MAX_METRIC_RUNS
from monitor_service.server.compaction import Compactor
from monitor_service.server.logs import log_event
from monitor_service.server.registry import Registry
from monitor_service.server.settings import Bounds
from monitor_service.server.watchers import Watchers
from monitor_service.server.workers import Workers
from monitor_service.store.contract import Store
from monitor_service.store.places import every_run

# How soon a watcher, and the metrics, see what another replica has stored.
_WATCH_SECONDS = 0.25
_SHARED_SECONDS = 5.0
_TIDY_SECONDS = 1.0
# When memory is short, a run counts as idle after this long.
_PRESSED_IDLE_SECONDS = 5.0
_RETENTION_SECONDS = 600.0
_DAY = 86_400
_log = logging.getLogger(__name__)


class Housekeeping:
    def __init__(self, store: Store, registry: Registry, watchers: Watchers, workers: Workers, bounds: Bounds) -> None:
        self._store = store
        self._registry = registry
        self._watchers = watchers
        self._workers = workers
        self._bounds = bounds
        self._compactor = Compactor(store, registry, workers, bounds.idle_seconds)

    async def run(self) -> None:
        """Until it is cancelled."""
        chores = [
            _attempt(self._recall),
            _every(_TIDY_SECONDS, self._tidy),
            _every(_TIDY_SECONDS, self._compactor.step),
        ]
        if self._store.shared:
            chores.append(_every(_WATCH_SECONDS, lambda: self._refresh(self._watchers.names)))
            chores.append(_every(_SHARED_SECONDS, lambda: self._refresh([run.name for run in self._registry.runs()])))
        if self._bounds.retain_days is not None:
            age = self._bounds.retain_days * _DAY
            pause = min(max(age / 2, 1), _RETENTION_SECONDS)
            chores.append(_every(pause, lambda: self._workers.do(lambda: self._retire(age))))
        await asyncio.gather(*chores)

    async def _recall(self) -> None:
        """After a restart, bring runs back into the metrics, so that one whose sampler has died is seen to stall."""

        def latest() -> list[str]:
            oldest = time.time() - self._bounds.metrics_expiry
            wanted = (run for run in every_run(self._store) if run.decision is None or run.changed_at > oldest)
            return [run.name for run in heapq.nlargest(MAX_METRIC_RUNS, wanted, key=lambda run: run.changed_at)]

        for name in await self._workers.do(latest):
            await _attempt(partial(self._describe, name))

    async def _describe(self, name: str) -> None:
        await (await self._registry.get(name)).describe()

    async def _refresh(self, names: list[str]) -> None:
        if names:
            await self._workers.do(partial(self._registry.refresh, names))

    async def _tidy(self) -> None:
        runs = sorted(self._registry.runs(), key=lambda run: run.used_at)
        excess = self._registry.resident_events() - self._bounds.memory_events
        for run in runs:
            idle = time.monotonic() - run.used_at
            is_due = idle >= self._bounds.idle_seconds or (excess > 0 and idle >= _PRESSED_IDLE_SECONDS)
            if is_due and run.loaded and not run.is_busy:
                excess -= run.resident_events
                await run.unload()
        # What is left of an unloaded run is its status, which only the metrics need.
        shown = {info.id for info in self._registry.snapshot(self._bounds.metrics_expiry)[:MAX_METRIC_RUNS]}
        watched = set(self._watchers.names)
        for run in runs:
            idle = time.monotonic() - run.used_at
            is_in_use = run.loaded or run.is_busy or idle < self._bounds.idle_seconds
            if not (is_in_use or run.id in shown or run.name in watched):
                self._registry.forget(run)

    def _retire(self, age: float) -> None:
        for run in every_run(self._store):
            if run.decision is not None and run.changed_at < time.time() - age:
                self._registry.delete(run.id, run.name)
                log_event("run retired", run=run.name)


async def _every(seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(seconds)
        await _attempt(chore)


async def _attempt(chore: Callable[[], Awaitable[None]]) -> None:
    try:
        await chore()
    except MonitorError as error:
        log_event("housekeeping put off", logging.WARNING, throttle=True, error=str(error))
    except Exception:
        _log.exception("housekeeping failed")
