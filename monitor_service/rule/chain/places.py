"""A chain's history, kept as the places of its checkpoints."""

import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.chain.windows import Place, measuring, spans_at
from monitor_service.rule.history import History, next_drawn, pack, unpack
from monitor_service.rule.moments import Record, WindowSums
from monitor_service.rule.work import Work, finish

# A chain's places are compressed this many at a time.
_BLOCK = 512
_NO_STEP = -1
# Up to this many events, the drawn checkpoints are not made until a chart is asked for. That takes up to 0.1 s.
_CHEAP_TO_REMAKE = 2**20


class ChainHistory(History):
    """Keeps the place of each checkpoint, in a byte or two, and makes it again from the record when it is asked for.

    It has the same bits then, since a checkpoint depends on its windows alone. Those that are drawn are kept whole
    once they have been made.
    """

    def __init__(self, config: RunConfig, record: Record) -> None:
        self._config, self._record = config, record
        # The events and the step of each place, in turn.
        self._recent = array("q")
        self._blocks: list[bytes] = []
        self._drawn: list[bytes | Place] = []
        self._is_watched = False
        self._length = self._next_drawn = 0
        self._latest: tuple[int, Checkpoint] | None = None
        self._remade: tuple[int, list[Checkpoint]] = (0, [])

    def needs_whole(self, place: Place) -> bool:
        """Whether the next checkpoint, at this place, must be added and not skipped."""
        return self._next_drawn == self._length and (self._is_watched or place.events > _CHEAP_TO_REMAKE)

    def add(self, point: Checkpoint) -> None:
        if self._next_drawn == self._length:
            self._drawn.append(pack(point))
            self._next_drawn = next_drawn(self._next_drawn)
        self._latest = self._length, point
        self.skip(point.events, point.step)

    def skip(self, events: int, step: int | None) -> None:
        """Note a checkpoint that has not been made."""
        if self._next_drawn == self._length:
            self._drawn.append(Place(events, step))
            self._next_drawn = next_drawn(self._next_drawn)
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

    def drawing(self) -> Work[list[Checkpoint]]:
        self._is_watched = True
        sums, points = WindowSums(self._record), []
        for number, kept in enumerate(self._drawn):
            if isinstance(kept, Place):
                self._drawn[number] = kept = pack((yield from self._remaking(sums, kept)))
                yield
            points.append(unpack(kept))
        return points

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
        layout = spans_at(self._config, place.events)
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
