"""A run's past checkpoints."""

import marshal
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import overload

from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.work import Work, finish


def next_drawn(index: int) -> int:
    """Charts show checkpoints 2% apart: about 330 of the 6,900 of 1e7 events.

    Which they are does not depend on the length of the history, so a curve that grows does not flicker.
    """
    return index + max(1, index // 50)


def thin(history: Iterable[Checkpoint]) -> list[Checkpoint]:
    """The checkpoints that charts draw."""
    if isinstance(history, History):
        return finish(history.drawing())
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
        """The checkpoints from one index up to another."""

    @abstractmethod
    def drawing(self) -> Work[list[Checkpoint]]:
        """The checkpoints that `next_drawn` picks."""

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
    """An ensemble's history. It has no record to remake checkpoints from, so it packs each into 200 bytes."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []

    def add(self, point: Checkpoint) -> None:
        self._packed.append(pack(point))

    def __len__(self) -> int:
        return len(self._packed)

    def reading(self, first: int, end: int) -> Work[list[Checkpoint]]:
        points = []
        for packed in self._packed[first:end]:
            points.append(unpack(packed))
            yield
        return points

    def drawing(self) -> Work[list[Checkpoint]]:
        points, index = [], 0
        while index < len(self):
            points.append(self._at(index))
            index = next_drawn(index)
        yield
        return points

    def count_before(self, point: Checkpoint) -> int:
        return bisect_left(self, point.groups or 0, key=lambda each: each.groups or 0)

    def _at(self, index: int) -> Checkpoint:
        return unpack(self._packed[index])


def pack(point: Checkpoint) -> bytes:
    return marshal.dumps(tuple(vars(point).values()))


def unpack(packed: bytes) -> Checkpoint:
    return Checkpoint(*marshal.loads(packed))
