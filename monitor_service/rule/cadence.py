"""When a chain's checkpoints come, and when its budget ends."""

from collections.abc import Iterator
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch


class Mark(NamedTuple):
    """A point in the record: after this many events, at this step."""

    events: int
    step: int | None


def next_count(count: int, every: int, growth: float) -> int:
    """The checkpoint after N comes at N + m max(1, floor(g N / m))."""
    return count + every * max(1, int(growth * count / every))


def mark_at_step(batch: EventBatch, first: int, step: int) -> Mark | None:
    """Where the record reaches a step: with its first event there, or before a later one, or by `steps_done`."""
    if batch.step is not None and batch.step[-1] >= step:
        before = int(batch.step.searchsorted(step))
        return Mark(first + before + int(batch.step[before] == step), step)
    return Mark(first + len(batch), step) if batch.steps_done >= step else None


def mark_at_event(batch: EventBatch, first: int, events: int) -> Mark | None:
    if events > first + len(batch):
        return None
    return Mark(events, None if batch.step is None else batch.step.item(events - first - 1))


def budget_end(config: RunConfig, batch: EventBatch, first: int) -> Mark | None:
    """Where a budget runs out, if one does in the batch that starts at index `first`."""
    marks = (
        None if config.max_events is None else mark_at_event(batch, first, config.max_events),
        None if config.max_steps is None else mark_at_step(batch, first, config.max_steps),
    )
    return min((mark for mark in marks if mark is not None), default=None)


class Cadence:
    """Checkpoints by events, or with `check_every_steps` at the first block end after enough new events."""

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._due = config.check_every
        self._block_end = 0
        self._waiting_for_block_end = False

    def marks(self, batch: EventBatch, first: int) -> Iterator[Mark]:
        """The checkpoints in the batch that starts at index `first`."""
        while (mark := self._next(batch, first)) is not None:
            self._due = next_count(mark.events, self._config.check_every, self._config.check_growth)
            yield mark

    def _next(self, batch: EventBatch, first: int) -> Mark | None:
        block = self._config.check_every_steps
        if not self._waiting_for_block_end:
            mark = mark_at_event(batch, first, self._due)
            if mark is None or block is None:
                return mark
            assert mark.step is not None
            self._block_end = max(self._block_end + block, -(-mark.step // block) * block)
        mark = mark_at_step(batch, first, self._block_end)
        self._waiting_for_block_end = mark is None
        # The event that made the checkpoint due counts, also where an earlier one shares its step.
        return None if mark is None else Mark(max(mark.events, self._due), mark.step)
