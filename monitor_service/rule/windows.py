"""A chain's windows at a checkpoint, and what is measured in them."""

import math
from typing import NamedTuple

from monitor_service.rule.cadence import Place
from monitor_service.rule.config import RunConfig
from monitor_service.rule.region import Estimate, assess
from monitor_service.rule.status import Checkpoint
from monitor_service.rule.sums import Moments, WindowSums
from monitor_service.rule.work import Work


class Layout(NamedTuple):
    """Where the windows that end after some event lie.

    Attributes:
        start: That of the mean's window, before it is cut down to whole batches.
        scale_start: That of Λ's window.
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


def layout_at(config: RunConfig, end: int) -> Layout | None:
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
    return Layout(end, start, scale_start, max(start + batches, scale_start), batches, batch_size)


def covering(sums: WindowSums, layout: Layout) -> Work[None]:
    return sums.covering(min(layout.start, layout.scale_start), layout.latest, layout.end)


def measuring(config: RunConfig, sums: WindowSums, place: Place, layout: Layout) -> Work[Measured]:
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
