"""What a server can tell of a run without its rule: the run's row, its last status, and the events in its log."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from monitor_service.errors import ContradictionError, MonitorError, StoreError, UnknownRunError
from monitor_service.limits import MAX_BATCH_EVENTS
from monitor_service.model.batches import (
    BY_STEP,
    EVENT_COLUMNS,
    GROUP_COLUMNS,
    Batch,
    EventBatch,
    GroupBatch,
    further_values,
    head_within,
    join,
    observable_columns,
)
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.entries import checked_batch, checked_entries
from monitor_service.wire.messages import status_from_bytes

_UNREADABLE = (DecodeError, TypeError, ValueError)


class _Seen(NamedTuple):
    """The furthest that a run's log is known to have come, and since when by the monotonic clock."""

    entries: int
    last_entry_at: float | None
    decided: bool
    at: float


def unknown_run(name: str) -> UnknownRunError:
    return UnknownRunError(f"there is no run named {name!r}; open it first, or list the runs", field="name")


class KnownRun:
    """A run's row, and the state that was last told. No method blocks, and any thread may call the public ones.

    Attributes:
        stored: The run's row, as last read.
        changed_at: When the run's log last grew.
        discarded: The store no longer holds what this object has seen, so it must not be used again.
    """

    def __init__(self, stored: StoredRun, on_change: Callable[[str], None]) -> None:
        self.id, self.name = stored.id, stored.name
        # What is wrong with the run, and until when it is not looked at again.
        self._damage: tuple[StoreError, float] | None = None
        try:
            self.config, self._tags = RunConfig(**json.loads(stored.config)), dict(json.loads(stored.tags))
            if stored.decision is not None:
                status_from_bytes(stored.decision)
        except _UNREADABLE:
            self.config, self._tags = RunConfig(center=0), {}
            error = StoreError(f"the row of run {self.name!r} is damaged; restore the store from a backup")
            self._damage = (error, math.inf)
        self.stored = stored
        self.changed_at = stored.changed_at
        self.discarded = False
        self._on_change = on_change
        self._created_at = datetime.fromtimestamp(stored.created_at, UTC)
        self._entries = 0
        self._seen = _Seen(stored.entries, stored.last_entry_at, stored.decision is not None, time.monotonic())
        self._last_event_at: float | None = None
        self._decision: Status | None = None
        # The state last told, and the number of entries that it is for.
        self._told: tuple[RunInfo | None, int] = (None, 0)
        self._use_summary()

    @property
    def info(self) -> RunInfo | None:
        """The latest state, if it is known without a replay."""
        info, entries = self._told
        return info if entries >= self.stored.entries else None

    @property
    def entries(self) -> int:
        """How long the run's log is known to be."""
        return self._seen.entries

    def is_ahead_of(self, stored: StoredRun, read_at: float) -> bool:
        """Whether the store has lost what was seen of this run before `read_at`, as in a failover."""
        seen = self._seen
        if seen.at >= read_at:
            return False
        went_another_way = stored.entries == seen.entries and stored.last_entry_at != seen.last_entry_at
        return stored.entries < seen.entries or went_another_way or (seen.decided and stored.decision is None)

    def check_readable(self) -> None:
        if self._damage is not None and time.monotonic() < self._damage[1]:
            raise StoreError(str(self._damage[0]))

    def note(self, stored: StoredRun) -> None:
        """Take in a fresh reading of the row, which another replica may have moved on."""
        # Readings arrive in any order, and one from just before a stop must not hide it.
        if (stored.entries, bool(stored.decision)) >= (self.stored.entries, bool(self.stored.decision)):
            self.stored, self.changed_at = stored, max(self.changed_at, stored.changed_at)
            self._see(stored.entries, stored.last_entry_at, decided=stored.decision is not None)
            if self.info is None:
                self._on_change(self.name)

    def unreadable(self, error: MonitorError) -> RunInfo:
        """What a listing shows of a run whose log cannot be replayed."""
        return self._info_with(Status(reason="unreadable", warnings=(RunWarning(WarningCode.UNREADABLE, str(error)),)))

    def loading(self) -> RunInfo:
        """What a listing that cannot wait shows of a run whose log is being replayed."""
        return self._info_with(Status(reason="loading"))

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

    def _publish(self, status: Status) -> None:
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


_EVENT_COLUMNS = ("omega", "label", "step")
# Where, in which column, what was sent and what is held.
_Difference = tuple[int, str, object, object]


class ShortLogError(Exception):
    """The store holds less of a run than this server has seen."""


class RunLog:
    def __init__(self, store: Store, run: StoredRun, *, ensemble: bool) -> None:
        self._store = store
        self._run = run
        self._ensemble = ensemble

    def entries(self, first: int) -> Iterator[tuple[Entry, Batch]]:
        return checked_entries(self._store, self._run, first)

    def read(self, start: int, limit: int, most_events: int = MAX_BATCH_EVENTS) -> tuple[Batch, bool]:
        """Up to `limit` events or groups from an index on, and whether more follow.

        Groups stop at `most_events` events, or at as many `further_values`.
        """
        first = self._store.find_entry(self._run.id, start)
        parts: list[Batch] = [GroupBatch() if self._ensemble else EventBatch()]
        events = values = 0
        for entry, batch in () if first is None else self.entries(first):
            if entry.kind == "cancel":
                continue
            part = batch[max(start - entry.start, 0) : start + limit - entry.start]
            # Reports of steps alone may run to millions, and the last says it all.
            if not len(parts[-1]) and isinstance(part, EventBatch) and part.steps_done:
                parts.pop()
            parts.append(part)
            events += len(part.omega)
            values += further_values(part)
            if self._ensemble and max(events, values) > most_events:
                page = join(parts)
                length = head_within(page, most_events)
                return page[:length], length < len(page) or self._reaches_beyond(start + length)
            if entry.end > start + limit:
                return join(parts), True
        return join(parts), False

    def confirm(self, source: str, start: int, batch: Batch, end: int) -> None:
        """Check a resent batch against the `end` events, or groups of its source, that the log holds.

        Raises:
            ContradictionError: Names the first difference.
            ShortLogError: The log does not reach that far.
        """
        overlap = min(len(batch), end - start)
        if isinstance(batch, GroupBatch):
            held_groups = self._check_length(self._read_source(source, start, overlap), overlap)
            difference = _group_difference(batch[:overlap], held_groups)
            advice = f"this source's new groups go at index {end}, and another sampler needs a source name of its own"
        else:
            # One more than overlaps, to see whether an event follows within the steps that the batch calls done.
            stored, _ = self.read(start, min(overlap + 1, end - start))
            self._check_length(stored, overlap)
            difference = _first_difference(
                _columns(batch[:overlap], _EVENT_COLUMNS), _columns(stored[:overlap], _EVENT_COLUMNS)
            )
            if difference is None and batch.steps_done and stored.step is not None and len(stored) > len(batch):
                next_step = stored.step[overlap]
                if next_step <= batch.steps_done:
                    difference = (overlap, "steps_done", batch.steps_done, f"an event at step {next_step}")
            advice = f"new events go at index {end}, and another sampler needs a run of its own"
        if difference is not None:
            at, field, sent, held = difference
            raise ContradictionError(
                f"{field} at index {start + at} is {sent}, but run {self._run.name!r} holds {held} there; {advice}",
                field=field,
                index=start + at,
                expected_index=end,
            )

    def _reaches_beyond(self, index: int) -> bool:
        return self._store.find_entry(self._run.id, index + 1) is not None

    def _read_source(self, source: str, start: int, count: int) -> Batch:
        parts: list[Batch] = [GroupBatch()]
        end = start + count
        while start < end and (entry := self._store.find_source_entry(self._run.id, source, start)):
            assert entry.source_end is not None
            first = entry.source_end - (entry.end - entry.start)
            parts.append(checked_batch(self._run, entry)[start - first : end - first])
            start = entry.source_end
        return join(parts)

    def _check_length(self, stored: Batch, expected: int) -> Batch:
        if len(stored) < expected:
            raise ShortLogError
        return stored


def _columns(batch: Batch, fields: tuple[str, ...]) -> dict[str, Any]:
    return {field: getattr(batch, field) for field in fields}


def _by_group(batch: Batch) -> dict[str, Any]:
    return _columns(batch, GROUP_COLUMNS) | observable_columns(batch)


def _first_difference(sent: dict[str, Any], held: dict[str, Any]) -> _Difference | None:
    """Two NaNs, which stand for no measurement, are the same."""
    found: list[_Difference] = []
    for field in sent | held:
        ours, theirs = sent.get(field), held.get(field)
        if ours is None or theirs is None:
            if ours is not theirs:
                found.append((0, field, "none" if ours is None else ours[0], "none" if theirs is None else theirs[0]))
        elif (wrong := np.flatnonzero((ours != theirs) & ((ours == ours) | (theirs == theirs)))).size:
            found.append((int(wrong[0]), field, ours[wrong[0]], theirs[wrong[0]]))
    return min(found, key=lambda difference: difference[0], default=None)


def _group_difference(sent: GroupBatch, held: Batch) -> _Difference | None:
    found = _first_difference(_by_group(sent), _by_group(held))
    for fields, lengths in ((EVENT_COLUMNS, sent.size), ((BY_STEP,), sent.depth)):
        same = len(sent) if found is None else found[0]
        if inner := _first_difference(_columns(sent[:same], fields), _columns(held[:same], fields)):
            found = (int(lengths.cumsum().searchsorted(inner[0], side="right")), *inner[1:])
    return found
