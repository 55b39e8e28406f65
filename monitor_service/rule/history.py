"""A run's past checkpoints."""

import marshal
import zlib
from abc import abstractmethod
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import overload

import numpy as np

from monitor_service.rule.cadence import Place
from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Checkpoint
from monitor_service.rule.sums import Record, WindowSums
from monitor_service.rule.windows import layout_at, measuring
from monitor_service.rule.work import Work, finish

# A chain's places are compressed this many at a time.
_BLOCK = 512
_NO_STEP = -1


def next_drawn(index: int) -> int:
    """Charts show checkpoints 2% apart: about 330 of the 6,900 of 1e7 events.

    Which they are does not depend on the length of the history, so a curve that grows does not flicker.
    """
    return index + max(1, index // 50)


def thin(history: Iterable[Checkpoint]) -> list[Checkpoint]:
    """Those that are drawn."""
    if isinstance(history, History):
        return history.drawn()
    kept, wanted = [], 0
    for index, point in enumerate(history):
        if index == wanted:
            kept.append(point)
            wanted = next_drawn(wanted)
    return kept


class History(Sequence[Checkpoint]):
    """Checkpoints in order."""

    @abstractmethod
    def reading(self, first: int, end: int) -> Work[list[Checkpoint]]:
        """Those from one index up to another."""

    @abstractmethod
    def drawn(self) -> list[Checkpoint]:
        """Those that `next_drawn` picks. This is quick."""

    @abstractmethod
    def count_before(self, point: Checkpoint) -> int:
        """How many came earlier in the record than this one."""

    @overload
    def __getitem__(self, index: int) -> Checkpoint: ...

    @overload
    def __getitem__(self, index: slice) -> list[Checkpoint]: ...

    def __getitem__(self, index: int | slice) -> Checkpoint | list[Checkpoint]:
        chosen = range(len(self))[index]
        return self._at(chosen) if isinstance(chosen, int) else [self._at(each) for each in chosen]

    @abstractmethod
    def _at(self, index: int) -> Checkpoint: ...


class PackedHistory(History):
    """An ensemble's, which keeps no record to make them from: 200 bytes each in place of 1,500 as objects."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []

    def add(self, point: Checkpoint) -> None:
        self._packed.append(_pack(point))

    def __len__(self) -> int:
        return len(self._packed)

    def reading(self, first: int, end: int) -> Work[list[Checkpoint]]:
        points = []
        for packed in self._packed[first:end]:
            points.append(_unpack(packed))
            yield
        return points

    def drawn(self) -> list[Checkpoint]:
        points, index = [], 0
        while index < len(self):
            points.append(self._at(index))
            index = next_drawn(index)
        return points

    def count_before(self, point: Checkpoint) -> int:
        return bisect_left(self, point.groups or 0, key=lambda each: each.groups or 0)

    def _at(self, index: int) -> Checkpoint:
        return _unpack(self._packed[index])


class ChainHistory(History):
    """Keeps the place of each checkpoint, in a byte or two, and makes it again from the record when it is asked for.

    It has the same bits then, since a checkpoint depends on its windows alone. Those that are drawn are kept whole.
    """

    def __init__(self, config: RunConfig, record: Record) -> None:
        self._config, self._record = config, record
        # The events and the step of each place, in turn.
        self._recent = array("q")
        self._blocks: list[bytes] = []
        self._drawn: list[bytes] = []
        self._length = self._next_drawn = 0
        self._latest: tuple[int, Checkpoint] | None = None
        self._remade: tuple[int, list[Checkpoint]] = (0, [])

    @property
    def draws_next(self) -> bool:
        """Whether the next checkpoint must be added whole."""
        return self._next_drawn == self._length

    def add(self, point: Checkpoint) -> None:
        if self.draws_next:
            self._drawn.append(_pack(point))
            self._next_drawn = next_drawn(self._next_drawn)
        self._latest = self._length, point
        self.skip(point.events, point.step)

    def skip(self, events: int, step: int | None) -> None:
        """Note a checkpoint that has not been made."""
        self._recent.extend((events, _NO_STEP if step is None else step))
        self._length += 1
        if not self._length % _BLOCK:
            differences = np.diff(np.array(self._recent).reshape(-1, 2).T, prepend=0)
            # With bytes of like weight side by side, most are runs of zeros.
            self._blocks.append(zlib.compress(differences.ravel().view(np.uint8).reshape(-1, 8).T.tobytes(), 1))
            del self._recent[:]

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Checkpoint]:
        sums = WindowSums(self._record)
        return (finish(self._remaking(sums, place)) for place in self._places(0, len(self)))

    def reading(self, first: int, end: int) -> Work[list[Checkpoint]]:
        sums, points = WindowSums(self._record), []
        for place in self._places(first, min(end, len(self))):
            points.append((yield from self._remaking(sums, place)))
            yield
        return points

    def drawn(self) -> list[Checkpoint]:
        return [_unpack(packed) for packed in self._drawn]

    def count_before(self, point: Checkpoint) -> int:
        return bisect_left(range(len(self)), point.events, key=lambda at: self._block(at // _BLOCK)[at % _BLOCK].events)

    def _at(self, index: int) -> Checkpoint:
        if self._latest is not None and self._latest[0] == index:
            return self._latest[1]
        first, points = self._remade
        if not 0 <= index - first < len(points):
            # Going over the record costs as much for one as for its neighbours, which are likely to be asked for next.
            first = index - index % _BLOCK
            self._remade = first, points = first, finish(self.reading(first, first + _BLOCK))
        return points[index - first]

    def _remaking(self, sums: WindowSums, place: Place) -> Work[Checkpoint]:
        layout = layout_at(self._config, place.events)
        assert layout is not None
        return (yield from measuring(self._config, sums, place, layout)).point

    def _places(self, first: int, end: int) -> Iterator[Place]:
        for low, high in pairwise([first, *range(first - first % _BLOCK + _BLOCK, end, _BLOCK), max(first, end)]):
            if low < high:
                yield from self._block(low // _BLOCK)[low % _BLOCK :][: high - low]

    def _block(self, number: int) -> list[Place]:
        if number < len(self._blocks):
            shuffled = np.frombuffer(zlib.decompress(self._blocks[number]), np.uint8)
            events, steps = shuffled.reshape(8, -1).T.copy().view(np.int64).reshape(2, -1).cumsum(axis=1).tolist()
        else:
            events, steps = self._recent[::2], self._recent[1::2]
        return [Place(at, None if step == _NO_STEP else step) for at, step in zip(events, steps, strict=True)]


def _pack(point: Checkpoint) -> bytes:
    return marshal.dumps(tuple(vars(point).values()))


def _unpack(packed: bytes) -> Checkpoint:
    return Checkpoint(*marshal.loads(packed))
