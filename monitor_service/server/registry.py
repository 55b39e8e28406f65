"""The runs of one server by name, and the callers who watch them for changes."""

import asyncio
import json
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from monitor_service.errors import ConfigMismatchError, InvalidInputError, RunExistsError
from monitor_service.limits import MAX_RUNS
from monitor_service.model.config import RunConfig
from monitor_service.run_info import RunInfo, check_name, check_tags
from monitor_service.server.known_run import unknown_run
from monitor_service.server.scheduling import SharedCalls, Workers
from monitor_service.server.served_run import ServedRun, Surroundings
from monitor_service.server.telemetry import log_event
from monitor_service.store.contract import Append, Store, StoredRun


class Registry:
    """Plain methods block unless they say otherwise, and may be called from any thread.

    Args:
        on_change: Called with a run's name, from any thread, when it has changed or gone.
        memory_events: No further chain stays in memory while more than this many events are in memory.
    """

    def __init__(self, store: Store, workers: Workers, on_change: Callable[[str], None], memory_events: int) -> None:
        commit = SharedCalls(workers, store.append, _payload_bytes)
        self._around = Surroundings(
            store, workers, commit, on_change, lambda: self.resident_events() <= memory_events, asyncio.Lock()
        )
        self._look_up = SharedCalls(workers, self._each_or_none)
        self._store = store
        self._on_change = on_change
        self._runs: dict[str, ServedRun] = {}
        self._deletions = 0
        self._lock = threading.Lock()

    def runs(self) -> list[ServedRun]:
        """The runs in memory. Does not block."""
        return list(self._runs.copy().values())

    def resident_events(self) -> int:
        return sum(run.resident_events for run in self.runs())

    def snapshot(self, expiry: float) -> list[RunInfo]:
        """The states known to be current, latest change first, less the runs that finished long ago. No blocking."""
        oldest = time.time() - expiry
        runs = sorted(self.runs(), key=lambda run: -run.changed_at)
        return [info for run in runs if (info := run.info) and (run.changed_at > oldest or not info.status.should_stop)]

    def open(
        self, name: str, config: RunConfig, tags: Mapping[str, str], creation_key: str = "", writer: str = ""
    ) -> ServedRun:
        """With a key, only the run that the key makes is returned. So a call whose answer was lost can be repeated."""
        check_name(name)
        check_tags(tags)
        run_id = (uuid.uuid5(uuid.NAMESPACE_URL, f"{name}\n{creation_key}") if creation_key else uuid.uuid4()).hex
        new = StoredRun(run_id, name, config.model_dump_json(), json.dumps(dict(tags)), time.time(), writer=writer)
        # Looking first lets a sampler resume, and hear of a stop, on a store that cannot be written.
        found = self._adopt(lambda: self._store.find_runs([name]) or self._create(new))
        run = found[0]
        if creation_key and run.id != run_id:
            raise RunExistsError(f"there is a run named {name!r} already; use another name, or delete it", field="name")
        run.check_readable()
        if differing := run.config.differences(config):
            details = ", ".join(
                f"{f} is {getattr(run.config, f)!r:.40}, not {getattr(config, f)!r:.40}" for f in differing
            )
            raise ConfigMismatchError(
                f"run {name!r} exists with another configuration: {details}; use another name, or delete it",
                field=differing[0],
            )
        return run

    async def get(self, name: str) -> ServedRun:
        # A shared store must always be asked.
        if not self._store.shared and (run := self._runs.get(name)) is not None and not run.discarded:
            return run
        check_name(name)
        if (run := await self._look_up(name)) is None:
            raise unknown_run(name)
        return run

    def refresh(self, names: Sequence[str]) -> list[ServedRun]:
        """Ask the store how these runs stand, and return those that exist."""
        held = [run for name in names if (run := self._runs.get(name)) is not None]
        found = self._adopt(lambda: self._store.find_runs(names))
        for run in set(held) - set(found):
            self.forget(run)
            self._on_change(run.name)
        return found

    def page(self, after: str, limit: int) -> list[ServedRun]:
        return self._adopt(lambda: self._store.list_runs(after, limit))

    def delete(self, run_id: str, name: str) -> None:
        self._store.delete_run(run_id)
        with self._lock:
            self._deletions += 1
        self.refresh([name])

    def forget(self, run: ServedRun) -> None:
        """Drop a run from memory. Does not block."""
        with self._lock:
            if self._runs.get(run.name) is run:
                del self._runs[run.name]

    def unload_all(self) -> None:
        """Leave summaries, unless the store is failing, where waiting for it once for each run would take minutes."""
        all(run.unload_now() for run in self.runs())

    def _each_or_none(self, names: Sequence[str]) -> list[ServedRun | None]:
        found = {run.name: run for run in self.refresh(list(set(names)))}
        return [found.get(name) for name in names]

    def _create(self, new: StoredRun) -> list[StoredRun]:
        stored = self._store.create_run(new, MAX_RUNS)
        if stored is None:
            raise InvalidInputError(f"the store holds its limit of {MAX_RUNS:,} runs; delete some", field="name")
        if stored.id == new.id:
            log_event("run created", run=new.name)
        return [stored]

    def _adopt(self, read: Callable[[], Sequence[StoredRun]]) -> list[ServedRun]:
        """The runs for some rows. Rows read before a deletion are read again, lest they bring the run back."""
        while True:
            deletions, read_at = self._deletions, time.monotonic()
            rows = read()
            with self._lock:
                if deletions == self._deletions:
                    return [self._run_for(row, read_at) for row in rows]

    def _run_for(self, stored: StoredRun, read_at: float) -> ServedRun:
        run = self._runs.get(stored.name)
        if run is not None and run.id == stored.id and run.is_ahead_of(stored, read_at):
            run.discarded = True
            self._on_change(run.name)
        if run is None or run.id != stored.id or run.discarded:
            run = self._runs[stored.name] = ServedRun(self._around, stored)
        else:
            run.note(stored)
        return run


def _payload_bytes(append: Append) -> int:
    return len(append.entry.payload)


class Watchers:
    """A watcher holds a flag, not a queue, so a slow one costs no memory and holds nobody up."""

    def __init__(self) -> None:
        self.closed = False
        self._loop = asyncio.get_running_loop()
        self._flags: dict[str, set[asyncio.Event]] = {}

    @property
    def names(self) -> list[str]:
        return list(self._flags)

    @contextmanager
    def watching(self, name: str) -> Iterator[asyncio.Event]:
        flag = asyncio.Event()
        self._flags.setdefault(name, set()).add(flag)
        try:
            yield flag
        finally:
            self._flags[name].remove(flag)
            if not self._flags[name]:
                del self._flags[name]

    def notify(self, name: str) -> None:
        """Wake a run's watchers. Any thread may call this."""
        if name in self._flags:
            self._loop.call_soon_threadsafe(self._wake, name)

    def close(self) -> None:
        self.closed = True
        for name in self._flags:
            self._wake(name)

    def _wake(self, name: str) -> None:
        for flag in self._flags.get(name, ()):
            flag.set()
