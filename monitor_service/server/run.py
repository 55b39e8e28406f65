"""One run on the server: validate, commit, apply, and only then answer."""

import json
import math
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from google.protobuf.message import DecodeError

from monitor_service.errors import (
    GapError,
    InvalidInputError,
    MonitorError,
    StoreError,
    UnavailableError,
    UnknownRunError,
)
from monitor_service.limits import MAX_SOURCES
from monitor_service.rule.base import Rule
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import Batch, GroupBatch
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.position import start_position
from monitor_service.rule.status import Checkpoint, RunWarning, Status, WarningCode
from monitor_service.run_info import RunInfo
from monitor_service.server.logs import log_event
from monitor_service.server.run_log import RunLog, ShortLogError
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.payload import encode
from monitor_service.wire.runs import status_from_bytes, status_to_bytes

_UNREADABLE = (DecodeError, TypeError, ValueError)
# Finding the damage again takes a replay, which an open page would ask for at every poll.
_DAMAGE_SECONDS = 30.0


class _Seen(NamedTuple):
    """The furthest that a run's log is known to have come, and since when by the monotonic clock."""

    entries: int
    last_entry_at: float | None
    decided: bool
    at: float


def unknown_run(name: str) -> UnknownRunError:
    return UnknownRunError(f"there is no run named {name!r}; open it first, or list the runs", field="name")


class ServedRun:
    """The rule's state for one run. It is a cache of the store, rebuilt by replay whenever it is missing.

    Methods block, and may be called from any thread.

    Attributes:
        stored: Its row, as last read.
        used_at: When a request last needed its rule, by the monotonic clock.
        changed_at: When its log last grew.
        discarded: The store no longer holds what this object has seen, so it must not be used again.
    """

    def __init__(self, store: Store, stored: StoredRun, on_change: Callable[[str], None]) -> None:
        self.id, self.name = stored.id, stored.name
        # What is wrong with it, and until when it is not looked at again.
        self._damage: tuple[StoreError, float] | None = None
        try:
            self.config, self._tags = RunConfig(**json.loads(stored.config)), dict(json.loads(stored.tags))
            if stored.decision is not None:
                status_from_bytes(stored.decision)
        except _UNREADABLE:
            self.config, self._tags = RunConfig(center=0), {}
            error = StoreError(f"the row of run {self.name!r} is damaged; restore the store from a backup")
            self._damage = (error, math.inf)
        self.log = RunLog(store, stored, ensemble=self.config.kind == "ensemble")
        self.stored = stored
        self.used_at = time.monotonic()
        self.changed_at = stored.changed_at
        self.discarded = False
        self._store = store
        self._on_change = on_change
        self._created_at = datetime.fromtimestamp(stored.created_at, UTC)
        self._lock = threading.Lock()
        self._rule: Rule | None = None
        self._sources: dict[str, int] = {}
        self._entries = 0
        self._last_entry_at: float | None = None
        self._seen = _Seen(stored.entries, stored.last_entry_at, stored.decision is not None, time.monotonic())
        self._last_event_at: float | None = None
        self._decision: Status | None = None
        # The state last told, and the number of entries that it is for.
        self._told: tuple[RunInfo | None, int] = (None, 0)
        self._use_summary()

    @property
    def info(self) -> RunInfo | None:
        """The latest state, if it is known without a replay. Does not block."""
        info, entries = self._told
        return info if entries >= self.stored.entries else None

    @property
    def loaded(self) -> bool:
        return self._rule is not None

    @property
    def resident_events(self) -> int:
        """The events whose memory the rule holds. An ensemble holds none."""
        rule = self._rule
        return rule.position.events if rule is not None and self.config.kind == "chain" else 0

    def is_ahead_of(self, stored: StoredRun, read_at: float) -> bool:
        """Whether the store has lost what was seen of this run before `read_at`, as in a failover. Does not block."""
        seen = self._seen
        if seen.at >= read_at:
            return False
        went_another_way = stored.entries == seen.entries and stored.last_entry_at != seen.last_entry_at
        return stored.entries < seen.entries or went_another_way or (seen.decided and stored.decision is None)

    def check_readable(self) -> None:
        if self._damage is not None and time.monotonic() < self._damage[1]:
            raise StoreError(str(self._damage[0]))

    def note(self, stored: StoredRun) -> None:
        """Take in a fresh reading of the row, which another replica may have moved on. Does not block."""
        # Readings arrive in any order, and one from just before a stop must not hide it.
        if (stored.entries, bool(stored.decision)) >= (self.stored.entries, bool(self.stored.decision)):
            self.stored, self.changed_at = stored, max(self.changed_at, stored.changed_at)
            self._see(stored.entries, stored.last_entry_at, decided=stored.decision is not None)
            if self.info is None:
                self._on_change(self.name)

    def describe(self) -> RunInfo:
        with self._lock:
            if self._rule is None:
                # A run that is not in memory is described without a replay, if that can be done.
                known = self.info or self._use_summary()
                if known is not None:
                    return known
        with self._loaded():
            return self._latest()

    def unreadable(self, error: MonitorError) -> RunInfo:
        """What a listing shows of a run whose log cannot be replayed."""
        return self._info_with(Status(reason="unreadable", warnings=(RunWarning(WarningCode.UNREADABLE, str(error)),)))

    def loading(self) -> RunInfo:
        """What a listing that cannot wait shows of a run whose log is being replayed."""
        return self._info_with(Status(reason="loading"))

    def describe_in_detail(self) -> RunInfo:
        with self._loaded() as rule:
            return replace(self._latest(), status=rule.with_detail(self._latest().status))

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
                    raise self._gap(first_index, end)
                new = batch
                if first_index < end:
                    try:
                        self.log.confirm(source, first_index, batch, end)
                    except ShortLogError:
                        raise self._discard() from None
                    new = batch[end - first_index :] if first_index + len(batch) >= end else type(batch)()
                moves = rule.position.after(new, self.config, end) != rule.position
                if not moves or self._commit(rule, "events", new, source):
                    return self._settle(rule)

    def cancel(self) -> RunInfo:
        with self._loaded() as rule:
            while not self._settle(rule).should_stop:
                self._commit(rule, "cancel", EventBatch())
            return self._latest()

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
            if first <= earlier < first + limit:
                page.append(deciding)
            return page, first + limit <= earlier

    def unload(self) -> bool:
        """Free the rule's memory, and leave a summary. False if the store would not take it, which costs a replay."""
        with self._lock:
            rule, self._rule, self._sources = self._rule, None, {}
            if rule is None or self._entries <= self.stored.summary_entries:
                return True
            summary = status_to_bytes(self._latest().status)
            if self._entries >= self.stored.entries:
                self.stored = self.stored._replace(entries=self._entries, length=rule.position.length)
            try:
                self._store.save_summary(self.id, summary, self._entries, self._last_event_at)
            except MonitorError:
                return False
            return True

    @contextmanager
    def _loaded(self) -> Iterator[Rule]:
        with self._lock:
            self.check_readable()
            rule = self._rule
            if rule is None:
                rule, self._entries, self._sources = new_rule(self.config), 0, {}
                self._last_entry_at = None
            known = max(self._told[1], self.stored.entries)
            if self._rule is None or self._entries < known:
                self._catch_up(rule)
                if self._entries < known:
                    raise self._discard()
                self._settle(rule)
            try:
                yield rule
            finally:
                self.used_at = time.monotonic()

    def _use_summary(self) -> RunInfo | None:
        stored = self.stored
        if stored.summary_entries == stored.entries and self._damage is None:
            # A summary is only a cache, so a damaged one costs a replay.
            with suppress(*_UNREADABLE):
                status = status_from_bytes(stored.summary or b"") if stored.entries else new_rule(self.config).status
                self._entries, self._last_event_at = stored.entries, stored.last_event_at
                self._publish(status)
        return self.info

    def _see(self, entries: int, last_entry_at: float | None, *, decided: bool) -> None:
        if (entries, decided) > (self._seen.entries, self._seen.decided):
            self._seen = _Seen(entries, last_entry_at, decided or self._seen.decided, time.monotonic())

    def _latest(self) -> RunInfo:
        assert self._told[0] is not None
        return self._told[0]

    def _discard(self) -> MonitorError:
        """For a log that is shorter than it was: the run was deleted, or the store was restored from a backup."""
        self.discarded, self._rule = True, None
        if any(stored.id == self.id for stored in self._store.find_runs([self.name])):
            return UnavailableError(
                f"the store's log of run {self.name!r} has gone back, as after a failover or a restore; try again"
            )
        return unknown_run(self.name)

    def _gap(self, first_index: int, end: int) -> GapError:
        held = f"{end} groups from this source" if self.config.kind == "ensemble" else f"{end} events"
        return GapError(
            f"the batch starts at index {first_index}, but run {self.name!r} holds {held}; send from index {end}",
            field="first_index",
            index=first_index,
            expected_index=end,
        )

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
        if self._store.append(self.id, entry, self._last_entry_at):
            self._apply(rule, entry, batch)
            return True
        if not self._catch_up(rule):
            raise self._discard()
        return False

    def _catch_up(self, rule: Rule) -> bool:
        known = self._entries
        try:
            # From the last entry that is applied, which must still be the same one.
            for entry, batch in self.log.entries(max(known - 1, 0)):
                if entry.number >= known:
                    self._apply(rule, entry, batch)
                elif entry.received_at != self._last_entry_at:
                    raise self._discard()
        except StoreError as error:
            self._damage = (error, time.monotonic() + _DAMAGE_SECONDS)
            raise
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
        self._entries, self.changed_at = entry.number + 1, entry.received_at
        self._last_entry_at = entry.received_at
        self._see(self._entries, entry.received_at, decided=False)
        if entry.source is not None and entry.source_end is not None:
            self._sources[entry.source] = entry.source_end
        if len(batch):
            self._last_event_at = entry.received_at

    def _settle(self, rule: Rule) -> Status:
        """Make a new stop durable, and then let the status be seen."""
        status = rule.status
        if status.should_stop and self._decision is None and self.stored.decision is None:
            self._decision = status_from_bytes(self._store.save_decision(self.id, status_to_bytes(status)))
            self._see(self._entries, self._last_entry_at, decided=True)
            log_event("run stopped", run=self.name, reason=self._decision.reason, events=status.events)
        self._rule = rule
        return self._publish(status)

    def _publish(self, status: Status) -> Status:
        stored = self.stored
        # The row may have been read during this call, with another replica's stop on entries that are not applied here.
        if self._decision is None and stored.decision and (status.should_stop or self._entries >= stored.entries):
            self._decision = status_from_bytes(stored.decision)
        if self._decision is not None:
            status = replace(
                self._decision, events=status.events, steps=status.steps, groups=status.groups, shots=status.shots
            )
        if self._told[0] is None or self._told[1] != self._entries or status != self._told[0].status:
            self._told = (self._info_with(status), self._entries)
            self._on_change(self.name)
        return status

    def _info_with(self, status: Status) -> RunInfo:
        return RunInfo(
            name=self.name,
            id=self.id,
            config=self.config,
            tags=self._tags,
            created_at=self._created_at,
            last_event_at=None if self._last_event_at is None else datetime.fromtimestamp(self._last_event_at, UTC),
            status=status,
        )
