"""Joins a log's small entries. A row takes some 200 bytes and a decoding, however few events it has."""

from collections.abc import Sequence

from monitor_service.model.batches import Batch, GroupBatch, join
from monitor_service.rule.work import Work
from monitor_service.store.contract import Entry, Merge, StoredRun
from monitor_service.store.payload import encode
from monitor_service.store.reading import checked_batch

# An entry is small below this size. Merging stops at twice that, so that no small resend has to read much.
_SMALL_BYTES = 2**15


def planning(run: StoredRun, entries: Sequence[Entry]) -> Work[list[Merge]]:
    """The merges among some consecutive entries. Each gives the same events, status and times as its parts."""
    stretches = [_Stretch()]
    for entry in entries:
        if entry.kind != "events" or len(entry.payload) >= _SMALL_BYTES:
            stretches.append(_Stretch())
            continue
        batch = checked_batch(run, entry)
        if not stretches[-1].takes(entry, batch):
            stretches.append(_Stretch())
        stretches[-1].add(entry, batch)
        yield
    merges = []
    for stretch in stretches:
        merges += stretch.merges()
        yield
    return merges


class _Stretch:
    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self._batches: list[Batch] = []
        self._bytes = 0
        self._is_weighted: bool | None = None

    def takes(self, entry: Entry, batch: Batch) -> bool:
        if not self._entries:
            return True
        last = self._entries[-1]
        # A join would give weights to the events that have none, and their resend would then contradict the log.
        is_alike = self._is_weighted is None or _is_weighted(batch) in (None, self._is_weighted)
        is_next = (entry.first, entry.start, entry.source) == (last.number + 1, last.end, last.source)
        return is_next and is_alike and self._bytes < 2 * _SMALL_BYTES

    def add(self, entry: Entry, batch: Batch) -> None:
        self._entries.append(entry)
        self._batches.append(batch)
        self._bytes += len(entry.payload)
        if self._is_weighted is None:
            self._is_weighted = _is_weighted(batch)

    def merges(self) -> list[Merge]:
        """Reports of steps after the last event stay apart from it, since its time is the run's `last_event_at`."""
        cut = max((at + 1 for at, batch in enumerate(self._batches) if len(batch)), default=0)
        merges = []
        for part in (slice(cut), slice(cut, None)):
            if len(parts := self._entries[part]) > 1:
                payload, absorbed = encode(join(self._batches[part])), parts[-1].number - parts[0].first
                whole = parts[-1]._replace(start=parts[0].start, payload=payload, absorbed=absorbed)
                merges.append(Merge(whole, len(parts)))
        return merges


def _is_weighted(batch: Batch) -> bool | None:
    """None where there are no events to tell by."""
    return batch.weight is not None if isinstance(batch, GroupBatch) and len(batch.omega) else None
