"""One run's log, read as events."""

from collections.abc import Iterator

import numpy as np

from monitor_service.errors import ContradictionError, StoreError
from monitor_service.rule.events import EventBatch
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.payload import decode


class RunLog:
    def __init__(self, store: Store, run: StoredRun) -> None:
        self._store = store
        self._run = run

    def entries(self, first: int) -> Iterator[Entry]:
        while page := self._store.read_entries(self._run.id, first):
            for entry in page:
                if entry.number != first:
                    raise self._damaged(first, "is missing")
                first += 1
                yield entry

    def batch(self, entry: Entry) -> EventBatch:
        batch = decode(entry.payload)
        if batch is None or len(batch) != entry.end - entry.start:
            raise self._damaged(entry.number, "is damaged")
        return batch

    def read(self, start: int, limit: int) -> tuple[EventBatch, bool]:
        """Up to `limit` events from an index on, and whether more follow."""
        first = self._store.find_entry(self._run.id, start)
        parts: list[EventBatch] = []
        for entry in () if first is None else self.entries(first):
            part = self.batch(entry)[max(start - entry.start, 0) : start + limit - entry.start]
            # Reports of steps alone may run to millions, and the last says it all.
            if parts and not len(parts[-1]) and part.steps_done:
                parts.pop()
            parts.append(part)
            if entry.end > start + limit:
                return EventBatch.join(parts), True
        return EventBatch.join(parts), False

    def confirm(self, start: int, batch: EventBatch, end: int) -> None:
        """Check a resent batch against a log of `end` events.

        Raises:
            ContradictionError: Names the first difference.
        """
        overlap = min(len(batch), end - start)
        stored, _ = self.read(start, min(overlap + 1, end - start))
        differences: list[tuple[int, str, object, object]] = []
        for field in ("omega", "label", "step") if overlap else ():
            sent, held = getattr(batch, field), getattr(stored, field)
            if sent is None or held is None:
                if sent is not held:
                    differences.append(
                        (0, field, "none" if sent is None else sent[0], "none" if held is None else held[0])
                    )
            elif (wrong := np.flatnonzero(sent[:overlap] != held[:overlap])).size:
                differences.append((int(wrong[0]), field, sent[wrong[0]], held[wrong[0]]))
        if stored.step is not None and len(stored) > len(batch) and 0 < batch.steps_done >= stored.step[overlap]:
            differences.append((overlap, "steps_done", batch.steps_done, f"an event at step {stored.step[overlap]}"))
        if differences:
            at, field, sent, held = min(differences, key=lambda difference: difference[0])
            raise ContradictionError(
                f"{field} at index {start + at} is {sent}, but run {self._run.name!r} holds {held} there; "
                f"new events go at index {end}, and another sampler needs a run of its own",
                field=field,
                index=start + at,
                expected_index=end,
            )

    def _damaged(self, number: int, problem: str) -> StoreError:
        return StoreError(f"entry {number} of run {self._run.name!r} {problem}; restore the store from a backup")
