"""The groups of an ensemble, as columns."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_BATCH_EVENTS, MAX_GROUP_SHOTS, MAX_LABEL, MAX_STEP
from monitor_service.rule.events import (
    EventBatch,
    bad_event,
    join_columns,
    omega_column,
    optional_column,
    whole_column,
)
from monitor_service.rule.hashing import mix


class GroupBatch:
    """Complete groups of an ensemble. A batch that exists is valid in itself, and cannot be changed.

    A group is an independent unit: one shot, or all the shots that share one drawn schedule. Groups with no event
    belong in the record too, and groups must not be ordered by their outcomes.

    Args:
        omega: The events of the first group, then those of the second, and so on.
        label: The jump label of each event.
        step: The step within its shot that each came at, from 1 to the group's depth, in any order.
        size: The number of events in each group.
        depth: The steps in each group's shots, or one number for all.
        shots: The shots in each group, or one number for all.
        first_index: The index that error messages give to the first group.

    >>> batch = GroupBatch([0.3, -1.2, 0.1], step=[7, 40, 12], size=[2, 0, 1], depth=64)
    >>> len(batch), batch[1:].omega
    (3, array([0.1]))
    """

    __slots__ = ("_ends", "depth", "label", "omega", "shots", "size", "step")

    def __init__(
        self,
        omega: ArrayLike = (),
        label: ArrayLike | None = None,
        step: ArrayLike | None = None,
        *,
        size: ArrayLike = (),
        depth: ArrayLike = (),
        shots: ArrayLike = 1,
        first_index: int = 0,
    ) -> None:
        self.size = whole_column("size", size, 0, MAX_BATCH_EVENTS, first_index)
        self.depth, self.shots = (
            whole_column(field, [values] * len(self) if np.isscalar(values) else values, 1, most, first_index)  # type: ignore[arg-type]
            for field, values, most in (("depth", depth, MAX_STEP), ("shots", shots, MAX_GROUP_SHOTS))
        )
        for field, column in (("depth", self.depth), ("shots", self.shots)):
            if len(column) != len(self):
                raise InvalidInputError(
                    f"the columns are ragged: {field} has {len(column)} values and size has {len(self)}", field=field
                )
        self._ends = np.concatenate([[0], self.size.cumsum()])
        try:
            self._take_events(omega, label, step)
        except InvalidInputError as error:
            if error.index is None:
                raise
            raise self.blame_group(error, first_index) from None

    def _take_events(self, omega: ArrayLike, label: ArrayLike | None, step: ArrayLike | None) -> None:
        self.omega = omega_column(omega, 0)
        if len(self.omega) != self._ends[-1]:
            raise InvalidInputError(
                f"the columns are ragged: the sizes add up to {self._ends[-1]}, and omega has {len(self.omega)} values",
                field="size",
            )
        self.label = optional_column("label", label, len(self.omega), MAX_LABEL, 0)
        steps = optional_column("step", () if step is None else step, len(self.omega), MAX_STEP, 0)
        self.step = self.size[:0] if steps is None else steps
        depths = self.depth.repeat(self.size)
        if (outside := (self.step < 1) | (self.step > depths)).any():
            at = int(outside.argmax())
            raise bad_event("step", at, f"is {self.step[at]}; steps run from 1 to the group's depth, {depths[at]}")

    def blame_group(self, error: InvalidInputError, first_index: int) -> InvalidInputError:
        """An error about an event of this batch, restated for the group that holds it."""
        assert error.index is not None
        group = min(int(self._ends.searchsorted(error.index, side="right")), len(self)) - 1
        place = f"of event {error.index - self._ends[group]} in group {first_index + group}"
        message = str(error).replace(f"at index {error.index}", place, 1)
        return InvalidInputError(message, field=error.field, index=first_index + group)

    def hashes(self) -> NDArray[np.uint64]:
        """For each group, a hash of the omegas and steps of its events, whatever their order."""
        events = mix(mix(self.omega.view(np.uint64)) + self.step.astype(np.uint64))
        running = np.concatenate([np.zeros(1, np.uint64), events.cumsum()])
        return mix(np.diff(running[self._ends]))

    def __len__(self) -> int:
        """The number of groups."""
        return len(self.size)

    def __getitem__(self, part: slice) -> Self:
        """Consecutive groups."""
        start, end, _ = part.indices(len(self))
        events = slice(self._ends[start], self._ends[max(start, end)])
        return type(self)(
            self.omega[events],
            None if self.label is None else self.label[events],
            self.step[events],
            size=self.size[part],
            depth=self.depth[part],
            shots=self.shots[part],
        )

    def __repr__(self) -> str:
        columns = ", ".join(f"{name}={getattr(self, name)!r}" for name in ("label", "step", "size", "depth", "shots"))
        return f"GroupBatch({self.omega!r}, {columns})"

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """The groups of consecutive batches, as one."""
        if len(batches) == 1:
            return batches[0]
        columns = {
            name: np.concatenate([np.empty(0, np.int64), *(getattr(batch, name) for batch in batches)])
            for name in ("omega", "step", "size", "depth", "shots")
        }
        return cls(label=join_columns([batch.label for batch in batches]), **columns)  # type: ignore[arg-type]


#: What a run takes. Its length and its slices count events for a chain, and groups for an ensemble.
Batch = EventBatch | GroupBatch


def join(batches: Sequence[Batch]) -> Batch:
    """One or more consecutive batches of one kind, as one."""
    return type(batches[0]).join(batches)  # type: ignore[arg-type]


def load(batch: Batch) -> int:
    """Its events and its groups, which is what it weighs in a buffer."""
    return len(batch.omega) + len(batch) * isinstance(batch, GroupBatch)


def head_within(batch: Batch, events: int) -> int:
    """The length of the longest head of a batch with at most this many events and groups. At least 1."""
    if isinstance(batch, GroupBatch):
        return max(1, int(batch.size[:events].cumsum().searchsorted(events, side="right")))
    return max(1, min(len(batch), events))
