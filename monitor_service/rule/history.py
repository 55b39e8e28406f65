"""A run's past checkpoints."""

import marshal
from collections.abc import Sequence
from typing import overload

from monitor_service.rule.status import Checkpoint


class History(Sequence[Checkpoint]):
    """Checkpoints in order, packed in memory: 200 bytes each in place of 1,500 as objects."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []

    def add(self, checkpoint: Checkpoint) -> None:
        self._packed.append(marshal.dumps(tuple(vars(checkpoint).values())))

    def __len__(self) -> int:
        return len(self._packed)

    @overload
    def __getitem__(self, index: int) -> Checkpoint: ...

    @overload
    def __getitem__(self, index: slice) -> list[Checkpoint]: ...

    def __getitem__(self, index: int | slice) -> Checkpoint | list[Checkpoint]:
        if isinstance(index, slice):
            return [Checkpoint(*marshal.loads(packed)) for packed in self._packed[index]]
        return Checkpoint(*marshal.loads(self._packed[index]))
