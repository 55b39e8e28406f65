"""Reads a run's log, and refuses one that is damaged."""

from collections.abc import Iterator, Sequence

from monitor_service.errors import StoreError
from monitor_service.model.batches import Batch
from monitor_service.store.contract import Entry, Store, StoredRun
from monitor_service.store.payload import decode


class LogReader:
    """Follows a log from the entry that holds commit `first`, while it may be merged.

    Attributes:
        next_number: That of the first commit that has not been read.
    """

    def __init__(self, store: Store, run: StoredRun, first: int) -> None:
        self._store, self._run = store, run
        self.next_number = first
        self._end: int | None = None

    def page(self) -> Sequence[Entry]:
        """The next entries, for `take`. It blocks, and is empty at the log's end."""
        return self._store.read_entries(self._run.id, self.next_number)

    def take(self, entry: Entry) -> tuple[Entry, Batch]:
        """An entry and its events, less those that were read before they were merged into it."""
        if entry.first > self.next_number:
            raise _damaged(self._run, self.next_number, "is missing")
        batch = checked_batch(self._run, entry)
        if self._end is not None and entry.first < self.next_number:
            batch = batch[self._end - entry.start :]
            entry = entry._replace(start=self._end, absorbed=entry.number - self.next_number)
        self.next_number, self._end = entry.number + 1, entry.end
        return entry, batch


def checked_entries(store: Store, run: StoredRun, first: int) -> Iterator[tuple[Entry, Batch]]:
    reader = LogReader(store, run, first)
    while page := reader.page():
        yield from map(reader.take, page)


def checked_batch(run: StoredRun, entry: Entry) -> Batch:
    batch = decode(entry.payload)
    if batch is None or len(batch) != entry.end - entry.start:
        raise _damaged(run, entry.number, "is damaged")
    return batch


def _damaged(run: StoredRun, number: int, problem: str) -> StoreError:
    return StoreError(f"entry {number} of run {run.name!r} {problem}; restore the store from a backup")
