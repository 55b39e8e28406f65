"""One run's log, read as events."""

from collections.abc import Iterator

import numpy as np

from monitor_service.errors import ContradictionError
from monitor_service.limits import MAX_BATCH_EVENTS
from monitor_service.model.batches import EVENT_COLUMNS, GROUP_COLUMNS, Batch, EventBatch, GroupBatch, head_within, join
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.reading import checked_batch, checked_entries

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
        """Up to `limit` events or groups from an index on, and whether more follow. Groups stop at `most_events`."""
        first = self._store.find_entry(self._run.id, start)
        parts: list[Batch] = [GroupBatch() if self._ensemble else EventBatch()]
        events = 0
        for entry, batch in () if first is None else self.entries(first):
            if entry.kind == "cancel":
                continue
            part = batch[max(start - entry.start, 0) : start + limit - entry.start]
            # Reports of steps alone may run to millions, and the last says it all.
            if not len(parts[-1]) and isinstance(part, EventBatch) and part.steps_done:
                parts.pop()
            parts.append(part)
            events += len(part.omega)
            if self._ensemble and events > most_events:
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
            difference = _first_difference(batch[:overlap], stored[:overlap], _EVENT_COLUMNS)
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


def _first_difference(sent: Batch, held: Batch, fields: tuple[str, ...]) -> _Difference | None:
    """Two NaNs, which stand for no measurement, are the same."""
    found: list[_Difference] = []
    for field in fields:
        ours, theirs = getattr(sent, field), getattr(held, field)
        if ours is None or theirs is None:
            if ours is not theirs:
                found.append((0, field, "none" if ours is None else ours[0], "none" if theirs is None else theirs[0]))
        elif (wrong := np.flatnonzero((ours != theirs) & ((ours == ours) | (theirs == theirs)))).size:
            found.append((int(wrong[0]), field, ours[wrong[0]], theirs[wrong[0]]))
    return min(found, key=lambda difference: difference[0], default=None)


def _group_difference(sent: GroupBatch, held: Batch) -> _Difference | None:
    outer = _first_difference(sent, held, GROUP_COLUMNS)
    same = len(sent) if outer is None else outer[0]
    inner = _first_difference(sent[:same], held[:same], EVENT_COLUMNS)
    return outer if inner is None else (int(sent.size.cumsum().searchsorted(inner[0], side="right")), *inner[1:])
