"""Events between `record` and the monitor's acknowledgement."""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from monitor_service.client.spool import Spool
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import Batch, in_parts, join

Row = tuple[float, int | None, int | None]


@dataclass
class Parcel:
    first_index: int
    batch: Batch
    saved_as: Path | None = None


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
            if parcel.saved_as is not None:
                self.spool.remove(parcel.saved_as)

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
            self._pack()
            for parcel in self._parcels:
                parcel.saved_as = parcel.saved_as or self.spool.save(parcel.first_index, parcel.batch)

    def set_aside(self) -> Path:
        with self._lock:
            return self.spool.set_aside()

    def _pack(self) -> None:
        if items := [self._added.popleft() for _ in range(len(self._added))]:
            batch = join(list(_as_batches(items)))
            parts = in_parts(batch, self._batch_events)
            self._parcels.extend(Parcel(self._next_index + start, part) for start, part in parts)
            self._next_index += len(batch)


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
