"""Keeps the store small: merges small entries, and frees the space that they and deleted runs leave."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile

from monitor_service.errors import StoreError
from monitor_service.server.registry import Registry
from monitor_service.server.workers import Workers
from monitor_service.store.contract import Entry, LockedError, Store, StoredRun
from monitor_service.store.merging import planning
from monitor_service.store.places import every_run

# A run that is being fed is merged once it has this many new entries, and any other once it has been quiet this long.
_BACKLOG = 256
_QUIET_SECONDS = 5.0
# How often the whole store is searched, for runs that were left unmerged by a crash or by an earlier release.
_SWEEP_SECONDS = 600.0


class Compactor:
    """On a shared store it leaves alone the entries of the last `idle_seconds`.

    Another replica may hold their run in memory for that long, and would have to replay it whole if the last entry
    that it applied were merged into a later one.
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
