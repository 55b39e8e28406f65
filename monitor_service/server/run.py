"""One run on the server: validate, commit, apply, and only then answer."""

import json
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

from monitor_service.errors import GapError, InvalidInputError, MonitorError, UnknownRunError
from monitor_service.limits import MAX_SOURCES
from monitor_service.rule.base import Rule
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import Batch, GroupBatch
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.position import start_position
from monitor_service.rule.status import Checkpoint, Status
from monitor_service.run_info import RunInfo
from monitor_service.server.log import RunLog
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.payload import encode
from monitor_service.wire.runs import status_from_bytes, status_to_bytes


def unknown_run(name: str) -> UnknownRunError:
    return UnknownRunError(f"there is no run named {name!r}; open it first, or list the runs", field="name")


class Run:
    """The rule's state for one run. It is a cache of the store, rebuilt by replay whenever it is missing.

    Methods block, and may be called from any thread.

    Attributes:
        info: The latest state that is safe to tell, readable with no lock. None until the log has been replayed.
    """

    def __init__(self, store: Store, stored: StoredRun, on_change: Callable[[str], None]) -> None:
        self.id, self.name = stored.id, stored.name
        self.config = RunConfig(**json.loads(stored.config))
        self.log = RunLog(store, stored, ensemble=self.config.kind == "ensemble")
        self.info: RunInfo | None = None
        self._store = store
        self._on_change = on_change
        self._tags = json.loads(stored.tags)
        self._created_at = datetime.fromtimestamp(stored.created_at, UTC)
        self._lock = threading.Lock()
        self._rule: Rule | None = None
        self._sources: dict[str, int] = {}
        self._entries = stored.entries
        self._summary_entries = stored.summary_entries
        self._last_event_at = stored.last_event_at
        self._decision = None if stored.decision is None else status_from_bytes(stored.decision)
        if stored.summary_entries == stored.entries:
            self._publish(status_from_bytes(stored.summary) if stored.summary else new_rule(self.config).status)

    def describe(self) -> RunInfo:
        """The run's state. If that takes a replay, only the result is kept."""
        if self.info is None:
            with self._loaded():
                pass
            self.unload()
        assert self.info is not None
        return self.info

    def describe_in_detail(self) -> RunInfo:
        with self._loaded() as rule:
            assert self.info is not None
            return replace(self.info, status=rule.with_detail(self.info.status))

    def next_index(self, source: str) -> int:
        with self._loaded() as rule:
            return self._end(rule, source)

    def push(self, first_index: int, batch: Batch, source: str = "") -> Status:
        with self._loaded() as rule:
            # Refuses a batch of the wrong kind, whatever its index.
            start_position(self.config).after(type(batch)(), self.config)
            while True:
                end = self._end(rule, source)
                if first_index > end:
                    if self._catch_up(rule):
                        continue
                    held = f"{end} groups from this source" if self.config.kind == "ensemble" else f"{end} events"
                    raise GapError(
                        f"the batch starts at index {first_index}, but run {self.name!r} holds {held}; "
                        f"send from index {end}",
                        field="first_index",
                        index=first_index,
                        expected_index=end,
                    )
                new = batch
                if first_index < end:
                    self.log.confirm(source, first_index, batch, end)
                    new = batch[end - first_index :] if first_index + len(batch) >= end else type(batch)()
                moves = rule.position.after(new, self.config, end) != rule.position
                if not moves or self._commit(rule, "events", new, source):
                    return self._settle(rule)

    def cancel(self) -> RunInfo:
        with self._loaded() as rule:
            while not self._settle(rule).should_stop:
                self._commit(rule, "cancel", EventBatch())
        return self.describe()

    def checkpoints(self, first: int, limit: int) -> tuple[list[Checkpoint], bool]:
        """Up to `limit` checkpoints from the one numbered `first`, and whether more follow."""
        with self._loaded() as rule:
            history = rule.checkpoints
            if self._decision is None:
                return list(history[first : first + limit]), first + limit < len(history)
            # The stored decision ends the list, even if this release would have stopped elsewhere.
            if (deciding := self._decision.checkpoint) is None:
                return [], False
            earlier = bisect_left(
                history, deciding.groups or deciding.events, key=lambda point: point.groups or point.events
            )
            page = list(history[first : min(first + limit, earlier)])
            return [*page, deciding] if first <= earlier < first + limit else page, first + limit <= earlier

    def unload(self) -> None:
        """Free the rule's memory, and leave a summary in the store."""
        with self._lock:
            loaded, self._rule = self._rule is not None, None
            if loaded and self.info is not None and self._summary_entries < self._entries:
                # A summary only spares a replay, so nothing is lost if the store fails here.
                with suppress(MonitorError):
                    summary = status_to_bytes(self.info.status)
                    self._store.save_summary(self.id, summary, self._entries, self._last_event_at)
                    self._summary_entries = self._entries

    @contextmanager
    def _loaded(self) -> Iterator[Rule]:
        with self._lock:
            if self._rule is None:
                rule, self._entries, self._sources = new_rule(self.config), 0, {}
                self._catch_up(rule)
                self._settle(rule)
            assert self._rule is not None
            yield self._rule

    def _end(self, rule: Rule, source: str) -> int:
        if self.config.kind == "chain":
            return rule.position.length
        if source not in self._sources and len(self._sources) >= MAX_SOURCES:
            raise InvalidInputError(f"run {self.name!r} has its limit of {MAX_SOURCES:,} sources", field="source")
        return self._sources.get(source, 0)

    def _commit(self, rule: Rule, kind: Literal["events", "cancel"], batch: Batch, source: str = "") -> bool:
        """False if the log had moved on, as after a commit whose outcome was unknown. The rule is then up to date."""
        start = rule.position.length
        entry = Entry(self._entries, kind, start, start + len(batch), time.time(), encode(batch))
        if isinstance(batch, GroupBatch):
            entry = entry._replace(source=source, source_end=self._end(rule, source) + len(batch))
        if self._store.append(self.id, entry):
            self._apply(rule, entry, batch)
            return True
        if not self._catch_up(rule):
            raise unknown_run(self.name)
        return False

    def _catch_up(self, rule: Rule) -> bool:
        known = self._entries
        for entry in self.log.entries(known):
            self._apply(rule, entry, self.log.batch(entry))
        if self._entries > known:
            self._settle(rule)
        return self._entries > known

    def _apply(self, rule: Rule, entry: Entry, batch: Batch) -> None:
        # Until `_settle` puts it back, any failure costs a replay and cannot leave a half-applied rule in use.
        self._rule = None
        if entry.kind == "cancel":
            rule.cancel()
        else:
            rule.add(batch)
        self._entries = entry.number + 1
        if entry.source is not None and entry.source_end is not None:
            self._sources[entry.source] = entry.source_end
        if len(batch):
            self._last_event_at = entry.received_at

    def _settle(self, rule: Rule) -> Status:
        """Make a new stop durable, and then let the status be seen."""
        status = rule.status
        if status.should_stop and self._decision is None:
            self._decision = status_from_bytes(self._store.save_decision(self.id, status_to_bytes(status)))
        self._rule = rule
        return self._publish(status)

    def _publish(self, status: Status) -> Status:
        if self._decision is not None:
            status = replace(
                self._decision, events=status.events, steps=status.steps, groups=status.groups, shots=status.shots
            )
        if self.info is None or status != self.info.status:
            self.info = RunInfo(
                name=self.name,
                id=self.id,
                config=self.config,
                tags=self._tags,
                created_at=self._created_at,
                last_event_at=None if self._last_event_at is None else datetime.fromtimestamp(self._last_event_at, UTC),
                status=status,
            )
            self._on_change(self.name)
        return status
