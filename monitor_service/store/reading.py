"""Reads a run's log, and refuses one that is damaged."""

from collections.abc import Iterator

from monitor_service.errors import StoreError
from monitor_service.rule.groups import Batch
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.payload import decode


def checked_entries(store: Store, run: StoredRun, first: int) -> Iterator[tuple[Entry, Batch]]:
    while page := store.read_entries(run.id, first):
        for entry in page:
            if entry.number != first:
                raise _damaged(run, first, "is missing")
            first += 1
            yield entry, checked_batch(run, entry)


def checked_batch(run: StoredRun, entry: Entry) -> Batch:
    batch = decode(entry.payload)
    if batch is None or len(batch) != entry.end - entry.start:
        raise _damaged(run, entry.number, "is damaged")
    return batch


def _damaged(run: StoredRun, number: int, problem: str) -> StoreError:
    return StoreError(f"entry {number} of run {run.name!r} {problem}; restore the store from a backup")
