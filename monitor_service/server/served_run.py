"""One run on the server: validate, commit and apply, and only then show the effect or answer."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Literal, NamedTuple, TypeVar

from monitor_service.errors import GapError, InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.limits import MAX_SOURCES
from monitor_service.model.batches import Batch, EventBatch, GroupBatch, join, load
from monitor_service.model.position import start_position
from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.base import Rule, next_count
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.status import Status
from monitor_service.rule.work import Work
from monitor_service.run_info import RunInfo
from monitor_service.server.known_run import KnownRun, RunLog, ShortLogError, unknown_run
from monitor_service.server.scheduling import Workers
from monitor_service.server.telemetry import log_event
from monitor_service.store.contract import Append, Entry, LockedError, Store, StoredRun
from monitor_service.store.entries import LogReader, encode
from monitor_service.wire.messages import status_from_bytes, status_to_bytes

T = TypeVar("T")

# Finding the damage again takes a replay, which an open page would ask for at every poll.
_DAMAGE_SECONDS = 30.0
# From this many events on, a chain's rule takes about as long as the commit, and works during it.
_EVENTS_WORTH_OVERLAP = 2_000
_FEW_CHECKPOINTS = 10


class Surroundings(NamedTuple):
    """What the runs of one server share.

    Attributes:
        commit: Appends an entry, in one commit with those of other runs.
        on_change: Is called with a run's name, from any thread, when it has changed.
        has_room: Whether there is memory for another chain.
        spare_room: Is held by the one chain that is in memory beyond the limit, for the length of a request.
    """

    store: Store
    workers: Workers
    commit: Callable[[Append], Awaitable[bool]]
    on_change: Callable[[str], None]
    has_room: Callable[[], bool]
    spare_room: asyncio.Lock


class ServedRun(KnownRun):
    """The rule's state for one run. It is a cache of the store, rebuilt by replay whenever it is missing.

    Its coroutines run on the server's event loop, one at a time.

    Attributes:
        used_at: When a request last needed its rule, by the monotonic clock.
    """

    def __init__(self, around: Surroundings, stored: StoredRun) -> None:
        super().__init__(stored, around.on_change)
        self.log = RunLog(around.store, stored, ensemble=self.config.kind == "ensemble")
        self.used_at = time.monotonic()
        self._around, self._store, self._workers = around, around.store, around.workers
        self._turn = asyncio.Lock()
        self._rule: Rule | None = None
        self._sources: dict[str, int] = {}
        self._last_entry_at: float | None = None
        # An ensemble's samplers may race on several replicas, and each lost race would cost a replay.
        self._may_overlap = self.config.kind == "chain"

    @property
    def loaded(self) -> bool:
        """Whether the run's rule is in memory, or on its way there."""
        return self._rule is not None

    @property
    def is_busy(self) -> bool:
        return self._turn.locked()

    @property
    def resident_events(self) -> int:
        """The events whose memory the rule holds, or will once it is loaded. An ensemble holds none."""
        rule = self._rule
        return max(rule.position.events, self.stored.length) if rule is not None and self.config.kind == "chain" else 0

    async def describe(self) -> RunInfo:
        """The run as it stands, found without a replay if that can be done."""

        async def describe() -> RunInfo:
            if self._rule is None and (known := self.info or self._use_summary()) is not None:
                return known
            async with self._loaded_for_now():
                return self._latest()

        return self.info or await self._in_turn(describe)

    async def describe_in_detail(self) -> tuple[RunInfo, list[Checkpoint]]:
        """The run as it stands, and the checkpoints that charts draw."""

        def detailing(rule: Rule) -> Work[tuple[RunInfo, list[Checkpoint]]]:
            drawn = yield from rule.checkpoints.drawing()
            if self._decision is not None:
                deciding = self._decision.checkpoint
                drawn = [] if deciding is None else [point for point in drawn if _reach(point) <= _reach(deciding)]
            yield
            return replace(self._latest(), status=(yield from rule.detailing(self._latest().status))), drawn

        async def describe() -> tuple[RunInfo, list[Checkpoint]]:
            async with self._loaded_for_now() as rule:
                return await self._workers.compute(detailing(rule), is_quick=False)

        return await self._in_turn(describe)

    async def next_index(self, source: str) -> int:
        async def find() -> int:
            await self._load()
            return self._end(source)

        return await self._in_turn(find)

    async def push(self, first_index: int, batch: Batch, source: str = "") -> Status:
        return await self._in_turn(lambda: self._push(first_index, batch, source))

    async def cancel(self) -> RunInfo:
        async def cancel() -> RunInfo:
            async with self._loaded_for_now():
                while not self._latest().status.should_stop:
                    await self._commit("cancel", EventBatch())
                return self._latest()

        return await self._in_turn(cancel)

    async def checkpoints(self, first: int, limit: int) -> tuple[list[Checkpoint], bool]:
        """Up to `limit` checkpoints from the one numbered `first`, and whether more follow."""

        def reading(rule: Rule) -> Work[tuple[list[Checkpoint], bool]]:
            history, end = rule.checkpoints, first + limit
            if self._decision is None:
                return (yield from history.reading(first, end)), end < len(history)
            # The stored decision ends the list, even if this release would have stopped elsewhere.
            if (deciding := self._decision.checkpoint) is None:
                return [], False
            earlier = history.count_before(deciding)
            page = yield from history.reading(first, min(end, earlier))
            return [*page, deciding] if first <= earlier < end else page, end <= earlier

        async def read() -> tuple[list[Checkpoint], bool]:
            async with self._loaded_for_now() as rule:
                return await self._workers.compute(reading(rule), is_quick=False)

        return await self._in_turn(read)

    async def unload(self) -> None:
        await self._in_turn(lambda: self._workers.do(self.unload_now))

    def unload_now(self) -> bool:
        """Free the rule's memory, and leave a summary. It blocks, and nothing else may be using the run.

        Returns:
            False if the store is failing. A lock on this run also costs its summary, but says nothing of the store.
        """
        rule, self._rule, self._sources = self._rule, None, {}
        if rule is None or self._entries <= self.stored.summary_entries:
            return True
        summary = status_to_bytes(self._latest().status)
        if self._entries >= self.stored.entries:
            self.stored = self.stored._replace(entries=self._entries, length=rule.position.length)
        try:
            self._store.save_summary(self.id, summary, self._entries, self._last_event_at)
        except MonitorError as error:
            return isinstance(error, LockedError)
        return True

    async def _in_turn(self, operation: Callable[[], Awaitable[T]]) -> T:
        """The turn ends with the operation, not with the caller, who may give up sooner and try again."""

        async def operate() -> T:
            try:
                return await operation()
            finally:
                self._turn.release()

        await self._turn.acquire()
        return await asyncio.shield(self._workers.start(operate()))

    async def _push(self, first_index: int, batch: Batch, source: str) -> Status:
        await self._load()
        if isinstance(batch, GroupBatch) != (self.config.kind == "ensemble"):
            # Refuses a batch of the wrong kind, whatever its index.
            start_position(self.config).after(batch, self.config)
        while True:
            end = self._end(source)
            if first_index > end:
                if await self._catch_up():
                    continue
                raise self._gap(first_index, end)
            new = batch if first_index == end else await self._beyond(end, first_index, batch, source)
            position = self._loaded_rule.position
            if position.after(new, self.config, end) == position or await self._commit("events", new, source):
                return self._latest().status

    async def _beyond(self, end: int, first_index: int, batch: Batch, source: str) -> Batch:
        """What is new in a resent batch, once the rest is confirmed."""

        def confirm() -> Batch:
            self.log.confirm(source, first_index, batch, end)
            return batch[end - first_index :] if first_index + len(batch) >= end else type(batch)()

        try:
            return await self._workers.do(confirm)
        except ShortLogError:
            raise await self._discard() from None

    @property
    def _loaded_rule(self) -> Rule:
        assert self._rule is not None
        return self._rule

    @property
    def _lacks_room(self) -> bool:
        return self._rule is None and self.config.kind == "chain" and not self._around.has_room()

    async def _load(self) -> Rule:
        """The rule, which then stays in memory to be fed."""
        self.check_readable()
        # Runs that are in memory go on, since they are the ones that will finish and make room.
        if self._lacks_room:
            raise UnavailableError("the monitor's memory is taken by other runs; try again later")
        return await self._bring_up_to_date()

    @asynccontextmanager
    async def _loaded_for_now(self) -> AsyncIterator[Rule]:
        """The rule, for a request that only looks or cancels. With no room, it leaves memory again at once."""
        self.check_readable()
        if not self._lacks_room:
            yield await self._bring_up_to_date()
            return
        async with self._around.spare_room:
            try:
                yield await self._bring_up_to_date()
            finally:
                await self._workers.do(self.unload_now)

    async def _bring_up_to_date(self) -> Rule:
        self.used_at = time.monotonic()
        known = max(self._told[1], self.stored.entries)
        if self._rule is None:
            self._start_afresh()
            await self._catch_up(known)
        elif self._entries < known:
            await self._catch_up(known)
        return self._loaded_rule

    def _start_afresh(self) -> None:
        self._rule, self._entries, self._sources, self._last_entry_at = new_rule(self.config), 0, {}, None

    async def _discard(self) -> MonitorError:
        """For a log that is shorter than it was: the run was deleted, or the store was restored from a backup."""
        self.discarded, self._rule = True, None
        if any(stored.id == self.id for stored in await self._workers.do(lambda: self._store.find_runs([self.name]))):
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

    def _end(self, source: str) -> int:
        if self.config.kind == "chain":
            return self._loaded_rule.position.length
        if source not in self._sources and len(self._sources) >= MAX_SOURCES:
            raise InvalidInputError(f"run {self.name!r} has its limit of {MAX_SOURCES:,} sources", field="source")
        return self._sources.get(source, 0)

    async def _commit(self, kind: Literal["events", "cancel"], batch: Batch, source: str = "") -> bool:
        """False if the log had moved on, as after a commit whose outcome was unknown. The rule is then up to date."""
        start = self._loaded_rule.position.length
        payload = await self._workers.convert(load(batch), encode, batch)
        entry = Entry(self._entries, kind, start, start + len(batch), time.time(), payload)
        if isinstance(batch, GroupBatch):
            entry = entry._replace(source=source, source_end=self._end(source) + len(batch))
        append, applying = Append(self.id, entry, self._last_entry_at), _applying(self._loaded_rule, [(entry, batch)])
        early = self._workers.begin(applying) if self._may_overlap and len(batch) >= _EVENTS_WORTH_OVERLAP else None
        is_committed = False
        try:
            is_committed = await self._around.commit(append)
        finally:
            if early is not None and not is_committed:
                # The rule holds events that the log may lack. That costs a replay, which a run risks only once.
                early.cancel()
                self._rule, self._may_overlap = None, False
        if not is_committed:
            expected = self._entries + 1
            if self._rule is None:
                self._start_afresh()
                self._decision = None
            await self._catch_up(expected)
            return False
        with self._changing():
            status = await (early or self._workers.compute(applying, is_quick=not self._is_dense(start, len(batch))))
            self._note_applied(entry, batch)
            await self._settle(status)
        return True

    def _is_dense(self, start: int, length: int) -> bool:
        """Whether a batch has so many checkpoints that trying it on the event loop would only hold other runs up."""
        spacing = next_count(start, self.config.check_every, self.config.check_growth) - start
        return length > _FEW_CHECKPOINTS * spacing

    async def _catch_up(self, expected: int = 0) -> bool:
        """Apply what else the log holds, which must make at least `expected` entries. False if there was nothing."""
        known, status = self._entries, None
        # From the last entry that is applied, which must still be the same one.
        reader = LogReader(self._store, self.stored, max(known - 1, 0))
        # An outage that is met here changes nothing, so it costs no replay.
        page = await self._workers.do(reader.page) if known else []
        with self._changing():
            if page and page[0].number >= known:
                # It is merged into a later one, so nothing shows whether a failover has replaced it.
                self._start_afresh()
                reader, page, self._decision = LogReader(self._store, self.stored, 0), [], None
            elif page and page[0].received_at != self._last_entry_at:
                raise await self._discard()
            while page := page or await self._workers.do(reader.page):
                status, page = await self._workers.compute(self._replaying(reader, page), is_quick=False), []
            if self._entries < expected:
                raise await self._discard()
            await self._settle(status or await self._workers.compute(self._loaded_rule.reporting()))
        return self._entries > known

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Any failure costs a replay, and cannot leave a rule in use that is half applied, or has an unsaved stop."""
        try:
            yield
        except BaseException as error:
            self._rule = None
            if isinstance(error, StoreError):
                self._damage = (error, time.monotonic() + _DAMAGE_SECONDS)
            raise
        finally:
            self.used_at = time.monotonic()

    def _replaying(self, reader: LogReader, page: Sequence[Entry]) -> Work[Status]:
        new = []
        for entry in page:
            if (taken := reader.take(entry))[0].number >= self._entries:
                new.append(taken)
            yield
        status = yield from _applying(self._loaded_rule, new)
        for entry, batch in new:
            self._note_applied(entry, batch)
        return status

    def _note_applied(self, entry: Entry, batch: Batch) -> None:
        self._entries, self.changed_at = entry.number + 1, entry.received_at
        self._last_entry_at = entry.received_at
        if entry.source is not None and entry.source_end is not None:
            self._sources[entry.source] = entry.source_end
        if len(batch):
            self._last_event_at = entry.received_at
        self._see(self._entries, self._last_entry_at, decided=False)

    async def _settle(self, status: Status) -> None:
        """Make a new stop durable, and then let the status be seen."""
        if status.should_stop and self._decision is None and self.stored.decision is None:
            saved = await self._workers.do(lambda: self._store.save_decision(self.id, status_to_bytes(status)))
            self._decision = status_from_bytes(saved)
            self._see(self._entries, self._last_entry_at, decided=True)
            log_event("run stopped", run=self.name, reason=self._decision.reason, events=status.events)
        self._publish(status)


def _applying(rule: Rule, entries: Sequence[tuple[Entry, Batch]]) -> Work[Status]:
    """It changes the rule alone, which nobody sees except in the run's turn."""
    for kind, stretch in groupby(entries, key=lambda each: each[0].kind):
        if kind == "cancel":
            # Cancelling gives a status, which is long work unless one has just been made.
            yield from rule.reporting()
            rule.cancel()
        else:
            yield from rule.adding(join([batch for _, batch in stretch]))
    return (yield from rule.reporting())


def _reach(point: Checkpoint) -> int:
    return point.groups or point.events
