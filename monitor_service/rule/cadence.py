"""When a chain's checkpoints come, and when its budget ends."""

from collections.abc import Iterator
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch


class Place(NamedTuple):
    """A point in the record: after this many events, at this step."""

    events: int
    step: int | None


def next_count(count: int, every: int, growth: float) -> int:
    """The checkpoint after N comes at N + m max(1, floor(g N / m))."""
    return count + every * max(1, int(growth * count / every))


def place_at_step(batch: EventBatch, first: int, step: int) -> Place | None:
    """Where the record reaches a step: with its first event there, or before a later one, or by `steps_done`."""
    if batch.step is not None and batch.step[-1] >= step:
        before = int(batch.step.searchsorted(step))
        return Place(first + before + int(batch.step[before] == step), step)
    return Place(first + len(batch), step) if batch.steps_done >= step else None


def place_at_event(batch: EventBatch, first: int, events: int) -> Place | None:
    if events > first + len(batch):
        return None
    return Place(events, None if batch.step is None else batch.step.item(events - first - 1))


def budget_end(config: RunConfig, batch: EventBatch, first: int) -> Place | None:
    """Where a budget runs out, if one does in the batch that starts at index `first`."""
    places = (
        None if config.max_events is None else place_at_event(batch, first, config.max_events),
        None if config.max_steps is None else place_at_step(batch, first, config.max_steps),
    )
    return min((place for place in places if place is not None), default=None)


class Cadence:
    """Checkpoints by events, or with `check_every_steps` at the first block end after enough new events."""

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._due = config.check_every
        self._block_end = 0
        self._waiting_for_block_end = False

    def places(self, batch: EventBatch, first: int) -> Iterator[Place]:
        """The checkpoints in the batch that starts at index `first`."""
        while (place := self._next(batch, first)) is not None:
            self._due = next_count(place.events, self._config.check_every, self._config.check_growth)
            yield place

    def _next(self, batch: EventBatch, first: int) -> Place | None:
        block = self._config.check_every_steps
        if not self._waiting_for_block_end:
            place = place_at_event(batch, first, self._due)
            if place is None or block is None:
                return place
            assert place.step is not None
            self._block_end = max(self._block_end + block, -(-place.step // block) * block)
        place = place_at_step(batch, first, self._block_end)
        self._waiting_for_block_end = place is None
        # The event that made the checkpoint due counts, also where an earlier one shares its step.
        return None if place is None else Place(max(place.events, self._due), place.step)
