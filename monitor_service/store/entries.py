"""The entries of a run's log: how one holds a batch, how they are read and checked, and how small ones are merged.

A row takes some 200 bytes and a decoding, however few events it has. A usual event takes 11 bytes, where the wire
takes 20. The payload is part of the store's format.

A payload is a CRC-32 of the rest, then each column in turn: a byte for its number, a byte for its NumPy type code, a
32-bit length, and the values. All is little-endian. Whole numbers take the narrowest signed type that holds them,
and a chain's steps are held as differences. A group's start is a place in `names`, which is a JSON list in ASCII.
`observable_names` is another such list, and `observables` has all the values of each name in turn.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import StoreError
from monitor_service.model.batches import Batch, EventBatch, GroupBatch, join, largest
from monitor_service.rule.work import Work
from monitor_service.store.contract import Entry, Merge, Store, StoredRun

# A column's number is its place here.
_COLUMNS = (
    "omega",
    "label",
    "step",
    "first_step",
    "steps_done",
    "size",
    "depth",
    "shots",
    "energy",
    "weight",
    "start",
    "names",
    "observables",
    "observable_names",
    "energy_by_step",
    "pair",
)
_HEADER = struct.Struct("<BcI")
_NUMBERS = {name: number for number, name in enumerate(_COLUMNS)}
_TYPES = {code.encode(): np.dtype(f"<{code}") for code in "bhiqd"}
# By the number of whole bytes in the largest value, whose sign takes one more bit.
_WHOLE_CODES = (b"b", b"h", b"i", b"i", b"q", b"q", b"q", b"q")


def encode(batch: Batch) -> bytes:
    columns: dict[str, NDArray[Any] | None] = {"omega": batch.omega, "label": batch.label}
    if isinstance(batch, GroupBatch):
        columns |= {"step": batch.step, "size": batch.size, "depth": batch.depth, "shots": batch.shots}
        columns |= {"energy": batch.energy, "weight": batch.weight, "energy_by_step": batch.energy_by_step}
        columns["pair"] = batch.pair
        if batch.start is not None:
            names, columns["start"] = np.unique(batch.start, return_inverse=True)
            columns["names"] = _names_column(names.tolist())
        if batch.observables:
            columns["observables"] = np.concatenate(list(batch.observables.values()))
            columns["observable_names"] = _names_column(list(batch.observables))
    else:
        if batch.step is not None:
            columns |= {"first_step": batch.step[:1], "step": batch.step[1:] - batch.step[:-1]}
        if batch.steps_done:
            columns["steps_done"] = np.array([batch.steps_done])
    parts: list[Any] = []
    for name, column in columns.items():
        if column is not None:
            # No column of whole numbers holds a negative one.
            code = b"d" if column.dtype.kind == "f" else _WHOLE_CODES[largest(column).bit_length() // 8]
            parts += _HEADER.pack(_NUMBERS[name], code, len(column)), np.ascontiguousarray(column, _TYPES[code])
    body = b"".join(parts)
    return zlib.crc32(body).to_bytes(4, "little") + body


def decode(payload: bytes) -> Batch | None:
    """None if the payload is damaged."""
    if len(payload) <= 4 or zlib.crc32(payload[4:]) != int.from_bytes(payload[:4], "little"):
        return None
    columns: dict[str, Any] = {}
    at = 4
    while at < len(payload):
        number, code, length = _HEADER.unpack_from(payload, at)
        column = columns[_COLUMNS[number]] = np.frombuffer(payload, _TYPES[code], length, at + _HEADER.size)
        at += _HEADER.size + column.nbytes
    if "names" in columns:
        columns["start"] = np.array(json.loads(columns.pop("names").tobytes()))[columns["start"]]
    if "observables" in columns:
        names = json.loads(columns.pop("observable_names").tobytes())
        columns["observables"] = dict(zip(names, columns["observables"].reshape(len(names), -1), strict=True))
    if "size" in columns:
        return GroupBatch(**columns)
    if "step" in columns:
        columns["step"] = np.concatenate([columns.pop("first_step"), columns["step"]], dtype=np.int64).cumsum()
    if "steps_done" in columns:
        columns["steps_done"] = columns["steps_done"].item()
    return EventBatch(**columns)


def _names_column(names: list[str]) -> NDArray[np.int8]:
    return np.frombuffer(json.dumps(names).encode("ascii"), np.int8)


class LogReader:
    """Follows a log from the entry that holds commit `first`, while it may be merged.

    Attributes:
        next_number: The number of the first commit that has not been read.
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


# An entry is small below this size. Merging stops at twice that, so that no small resend has to read much.
_SMALL_BYTES = 2**15


def planning(run: StoredRun, entries: Sequence[Entry]) -> Work[list[Merge]]:
    """The merges among some consecutive entries. Each gives the same events, status and times as its parts."""
    stretches = [_MergeStretch()]
    for entry in entries:
        if entry.kind != "events" or len(entry.payload) >= _SMALL_BYTES:
            stretches.append(_MergeStretch())
            continue
        batch = checked_batch(run, entry)
        if not stretches[-1].takes(entry, batch):
            stretches.append(_MergeStretch())
        stretches[-1].add(entry, batch)
        yield
    merges = []
    for stretch in stretches:
        merges += stretch.merges()
        yield
    return merges


class _MergeStretch:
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
