"""What a server knows of a run without replaying its log."""

import json
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from google.protobuf.message import DecodeError

from monitor_service.errors import MonitorError, StoreError, UnknownRunError
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.store.contract import StoredRun
from monitor_service.wire.runs import status_from_bytes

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
        stored: Its row, as last read.
        changed_at: When its log last grew.
        discarded: The store no longer holds what this object has seen, so it must not be used again.
    """

    def __init__(self, stored: StoredRun, on_change: Callable[[str], None]) -> None:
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
        """How long its log is known to be."""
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
