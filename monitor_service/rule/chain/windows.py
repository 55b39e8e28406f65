"""When a chain's checkpoints come, which events each one looks at, and when the budget ends."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from monitor_service.model.batches import EventBatch
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.base import next_count
from monitor_service.rule.moments import Moments, WindowSums
from monitor_service.rule.region import Estimate, assess
from monitor_service.rule.work import Work


class Place(NamedTuple):
    """A point in the record: after this many events, at this step."""

    events: int
    step: int | None


def place_at_step(batch: EventBatch, first: int, step: int) -> Place | None:
    """Where the record reaches a step: with its first event there, or before a later one, or by `steps_done`."""
    if batch.step is not None and batch.step[-1] >= step:
        before = int(batch.step.searchsorted(step))
        return Place(first + before + int(batch.step[before] == step), step)
    return Place(first + len(batch), step) if batch.steps_done >= step else None


def place_at_event(batch: EventBatch, first: int, events: int) -> Place | None:
    if events > first + len(batch.omega):
        return None
    return Place(events, None if batch.step is None else batch.step.item(events - first - 1))


def budget_end(config: RunConfig, batch: EventBatch, first: int) -> Place | None:
    """Where a budget runs out, if one does in the batch that starts at index `first`."""
    if config.max_events is None and config.max_steps is None:
        return None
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
        every, growth, block = self._config.check_every, self._config.check_growth, self._config.check_every_steps
        while place := self._at_block_end(batch, first, block) if block else place_at_event(batch, first, self._due):
            self._due = next_count(place.events, every, growth)
            yield place

    def _at_block_end(self, batch: EventBatch, first: int, block: int) -> Place | None:
        if not self._waiting_for_block_end:
            if (place := place_at_event(batch, first, self._due)) is None:
                return None
            assert place.step is not None
            self._block_end = max(self._block_end + block, -(-place.step // block) * block)
        place = place_at_step(batch, first, self._block_end)
        self._waiting_for_block_end = place is None
        # The event that made the checkpoint due counts, also where an earlier one shares its step.
        return None if place is None else Place(max(place.events, self._due), place.step)


class Spans(NamedTuple):
    """Where the windows that end after some event lie.

    Attributes:
        start: The first index of the mean's window, before that is cut down to whole batches.
        scale_start: The first index of Λ's window.
        latest: No window starts after this. The batches end with the record, so they start soon after `start`.
    """

    end: int
    start: int
    scale_start: int
    latest: int
    batches: int
    batch_size: int


class Measured(NamedTuple):
    """A checkpoint, with the sample moments in the window of its mean and in that of Λ."""

    point: Checkpoint
    window: Moments
    scale: Moments


def spans_at(config: RunConfig, end: int) -> Spans | None:
    """None where the record is too short for a checkpoint."""
    burn_in = config.burn_in
    kept = end - burn_in
    start = burn_in + math.floor(config.discard_fraction * kept)
    scale_start = burn_in + math.floor(config.scale_discard_fraction * kept)
    batches = math.isqrt(end - start) if kept > 0 else 0
    if batches < config.min_batches or (batch_size := (end - start) // batches) < config.min_batch_size:
        return None
    if config.calibrated_covariance is not None:
        scale_start = start
    elif end - scale_start < config.min_scale_events:
        return None
    return Spans(end, start, scale_start, max(start + batches, scale_start), batches, batch_size)


def covering(sums: WindowSums, layout: Spans) -> Work[None]:
    return sums.covering(min(layout.start, layout.scale_start), layout.latest, layout.end)


def measuring(config: RunConfig, sums: WindowSums, place: Place, layout: Spans) -> Work[Measured]:
    """With one `sums`, places may not go back."""
    yield from covering(sums, layout)
    end, _, scale_start, _, batches, batch_size = layout
    means = sums.batch_means(end, batches, batch_size)
    window, scale = sums.sample_moments((means.start, scale_start), end)
    marginal = config.calibrated_covariance or scale.covariance
    estimate = Estimate(
        *place, batches, batch_size, end - means.start, means.mean, means.covariance, window.covariance, marginal
    )
    return Measured(assess(config, estimate), window, scale)
