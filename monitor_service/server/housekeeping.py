"""What a server does by the clock: unloading, refreshing and retiring runs, and compacting the store.

None of this work changes a verdict.
"""

import asyncio
import heapq
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile

from monitor_service.errors import MonitorError, StoreError
from monitor_service.limits import MAX_METRIC_RUNS
from monitor_service.server.registry import Registry, Watchers
from monitor_service.server.scheduling import Workers
from monitor_service.server.server_settings import Bounds
from monitor_service.server.telemetry import log_event
from monitor_service.store.contract import Entry, LockedError, Store, StoredRun
from monitor_service.store.entries import planning
from monitor_service.store.locations import every_run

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
        """Do the chores until cancelled."""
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


# A run that is being fed is merged once it has this many new entries, and any other once it has been quiet this long.
_BACKLOG = 256
_QUIET_SECONDS = 5.0
# How often the whole store is searched, for runs that were left unmerged by a crash or by an earlier release.
_SWEEP_SECONDS = 600.0


class Compactor:
    """Keeps the store small: merges small entries, and frees the space that they and deleted runs leave.

    On a shared store the entries of the last `idle_seconds` are left alone. Another replica may hold their run in
    memory for that long, and would have to replay it whole if the last entry that it applied were merged away.
    """

    def __init__(self, store: Store, registry: Registry, workers: Workers, idle_seconds: float) -> None:
        self._store, self._registry, self._workers = store, registry, workers
        self._least_age = idle_seconds if store.shared else 0.0
        self._swept_at = -math.inf
        # By name, for the runs in memory: the id, how many entries are merged, and when to look again at the earliest.
        self._progress: dict[str, tuple[str, int, float]] = {}

    async def step(self) -> None:
        # This comes first, since on a full disk the merges fail.
        with suppress(LockedError):
            while await self._workers.do_once(self._store.reclaim):
                pass
        for stored in await self._due():
            # Damage is reported to those who ask for that run, and neither it nor a lock may stop the others' merging.
            with suppress(StoreError, LockedError):
                await self._merge(stored)

    async def _due(self) -> Sequence[StoredRun]:
        now, runs, names = time.time(), self._registry.runs(), []
        self._progress = {run.name: self._progress[run.name] for run in runs if run.name in self._progress}
        if time.monotonic() - self._swept_at >= _SWEEP_SECONDS:
            due = await self._workers.do(
                lambda: [run for run in every_run(self._store) if run.entries > run.merged + 1]
            )
            self._swept_at = time.monotonic()
            return due
        for run in runs:
            run_id, merged, not_before = self._progress.get(run.name, ("", 0, 0.0))
            backlog = run.entries - max(run.stored.merged, merged if run_id == run.id else 0)
            is_quiet = now - run.changed_at >= max(_QUIET_SECONDS, self._least_age)
            if backlog >= (1 if is_quiet else _BACKLOG) and run.entries > 1 and now >= not_before:
                names.append(run.name)
        return await self._workers.do(partial(self._store.find_runs, names)) if names else []

    async def _merge(self, run: StoredRun) -> None:
        merged = run.merged
        # If it fails, it is not tried again at once.
        self._progress[run.name] = run.id, merged, time.time() + _QUIET_SECONDS
        while merged < run.entries:
            # From the last entry that was looked at, which may be small enough to grow.
            page = await self._old_entries(run, max(merged - 1, 0))
            if len(page) == 1 and page[0].number < merged:
                page = await self._old_entries(run, merged)
            if not page:
                break
            merged = page[-1].number + 1
            merges = await self._workers.compute(planning(run, page), is_quick=False)
            if not await self._workers.do_once(partial(self._store.merge, run.id, merged, merges)):
                return
        self._progress[run.name] = run.id, merged, time.time() + self._least_age / 4

    async def _old_entries(self, run: StoredRun, first: int) -> list[Entry]:
        page = await self._workers.do(partial(self._store.read_entries, run.id, first))
        newest = time.time() - self._least_age if self._least_age else math.inf
        return list(takewhile(lambda entry: entry.received_at <= newest, page))
