"""Events between `record` and the monitor's acknowledgement."""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from monitor_service.client.spool import Spool
from monitor_service.model.batches import Batch, EventBatch, in_parts, join, load

Row = tuple[float, int | None, int | None]


@dataclass
class Parcel:
    """One batch to send.

    Attributes:
        files: The spool's files that hold some or all of the batch.
        is_saved: Whether one file holds all of it.
    """

    first_index: int
    batch: Batch
    files: list[Path] = field(default_factory=list)
    is_saved: bool = False


class Outbox:
    """The sampler's thread adds; the sender's thread packs what was added into parcels, and takes them off.

    Adding is a single append, so Ctrl-C at any moment leaves an event either in or out.
    """

    def __init__(self, first_index: int, batch_events: int, spool: Spool) -> None:
        self.spool = spool
        self._batch_events = batch_events
        self._added: deque[Row | Batch | int] = deque()
        self._parcels: deque[Parcel] = deque()
        self._next_index = first_index
        self._lock = threading.Lock()
        self._is_closed = False
        #: Takes a row, a batch, or a number of steps done.
        self.add = self._added.append

    @property
    def empty(self) -> bool:
        with self._lock:
            return not self._added and not self._parcels

    @property
    def is_locked(self) -> bool:
        return self._lock.locked()

    @property
    def backlog(self) -> bool:
        """Whether packed parcels are waiting."""
        return bool(self._parcels)

    def next_parcel(self) -> Parcel | None:
        """The oldest that is not acknowledged."""
        with self._lock:
            if not self._parcels:
                self._pack()
            return self._parcels[0] if self._parcels else None

    def acknowledge(self) -> None:
        with self._lock:
            parcel = self._parcels.popleft()
            for path in parcel.files:
                self.spool.remove(path)

    def unsent(self) -> Batch | None:
        with self._lock:
            self._pack()
            return join([parcel.batch for parcel in self._parcels]) if self._parcels else None

    def save(self) -> None:
        """Put on disk all that is not acknowledged.

        Raises:
            OSError: The spool cannot be written.
        """
        with self._lock:
            if self._is_closed:
                return
            self._pack()
            for parcel in self._parcels:
                if not parcel.is_saved:
                    path = self.spool.save(parcel.first_index, parcel.batch)
                    self.spool.remove_merged([older for older in parcel.files if older.name != path.name])
                    parcel.files, parcel.is_saved = [path], True

    def set_aside(self) -> Path:
        with self._lock:
            return self.spool.folder if self._is_closed else self.spool.set_aside()

    def close(self) -> None:
        """Leave the spool to others. Nothing here touches it afterwards."""
        with self._lock:
            if not self._is_closed:
                self._is_closed = True
                self.spool.close()

    def _pack(self) -> None:
        if items := [self._added.popleft() for _ in range(len(self._added))]:
            batch = join(list(_as_batches(items)))
            for start, part in in_parts(batch, self._batch_events):
                self._parcels.append(Parcel(self._next_index + start, part))
                self._merge_newest()
            self._next_index += len(batch)

    def _merge_newest(self) -> None:
        """Join the two newest parcels while the older is at most twice the newer, and both fit in one batch.

        So n events that trickle in make about log2(n) files, and each event is written about log2(n) times. The oldest
        parcel is left alone, since it may be on its way to the monitor.
        """
        while len(self._parcels) > 2:
            older, newer = self._parcels[-2], self._parcels[-1]
            older_load, newer_load = load(older.batch), load(newer.batch)
            if older_load > 2 * newer_load or older_load + newer_load > self._batch_events:
                return
            self._parcels[-2] = Parcel(older.first_index, join([older.batch, newer.batch]), older.files + newer.files)
            self._parcels.pop()


def _as_batches(items: list[Row | Batch | int]) -> Iterator[Batch]:
    steps_done = [item for item in items if isinstance(item, int)]
    for are_rows, run in groupby(
        (item for item in items if not isinstance(item, int)), lambda item: type(item) is tuple
    ):
        if are_rows:
            omega, label, step = zip(*run, strict=True)
            yield EventBatch(omega, None if label[0] is None else label, None if step[0] is None else step)
        else:
            yield from run  # type: ignore[misc]
    if steps_done:
        yield EventBatch(steps_done=steps_done[-1])
