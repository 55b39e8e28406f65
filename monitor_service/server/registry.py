"""The runs of one server, by name."""

import json
import threading
import time
import uuid
from collections.abc import Callable, Mapping

from monitor_service.errors import ConfigMismatchError, InvalidInputError
from monitor_service.limits import MAX_RUNS
from monitor_service.rule.config import RunConfig
from monitor_service.run_info import RunInfo, check_name, check_tags
from monitor_service.server.run import Run, unknown_run
from monitor_service.store.contract import Store, StoredRun


class Registry:
    """Methods block unless they say otherwise, and may be called from any thread.

    Args:
        on_change: Called with a run's name, from any thread, when it has changed or gone.
    """

    def __init__(self, store: Store, on_change: Callable[[str], None]) -> None:
        self._store = store
        self._on_change = on_change
        self._runs: dict[str, Run] = {}
        # Keeps a lookup from bringing back a run that is being deleted.
        self._lock = threading.Lock()

    def cached(self, name: str) -> Run | None:
        """Does not block."""
        return self._runs.get(name)

    def snapshot(self) -> list[RunInfo]:
        """The runs whose state is known. Does not block."""
        return [run.info for run in self._runs.copy().values() if run.info is not None]

    def open(self, name: str, config: RunConfig, tags: Mapping[str, str]) -> Run:
        check_name(name)
        check_tags(tags)
        new = StoredRun(uuid.uuid4().hex, name, config.model_dump_json(), json.dumps(dict(tags)), time.time())
        with self._lock:
            stored = self._store.create_run(new, MAX_RUNS)
            if stored is None:
                raise InvalidInputError(f"the store holds its limit of {MAX_RUNS:,} runs; delete some", field="name")
            run = self._adopt(stored)
        if differing := [field for field, value in run.config if value != getattr(config, field)]:
            details = ", ".join(
                f"{f} is {getattr(run.config, f)!r:.40}, not {getattr(config, f)!r:.40}" for f in differing
            )
            raise ConfigMismatchError(
                f"run {name!r} exists with another configuration: {details}; use another name, or delete it",
                field=differing[0],
            )
        return run

    def get(self, name: str) -> Run:
        if (run := self._runs.get(name)) is not None:
            return run
        check_name(name)
        with self._lock:
            if (stored := self._store.find_run(name)) is None:
                raise unknown_run(name)
            return self._adopt(stored)

    def page(self, after: str, limit: int) -> list[Run]:
        with self._lock:
            return [self._adopt(stored) for stored in self._store.list_runs(after, limit)]

    def delete(self, name: str) -> None:
        run = self.get(name)
        with self._lock:
            self._store.delete_run(run.id)
            if self._runs.get(name) is run:
                del self._runs[name]
        self._on_change(name)

    def unload_all(self) -> None:
        for run in self._runs.copy().values():
            run.unload()

    def _adopt(self, stored: StoredRun) -> Run:
        run = self._runs.get(stored.name)
        if run is None or run.id != stored.id:
            run = self._runs[stored.name] = Run(self._store, stored, self._on_change)
        return run
