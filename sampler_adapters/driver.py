"""Joins any source of events to a run."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from monitor_service import EnsembleRule, EventBatch, GroupBatch, InvalidInputError, Run, Status

LEAST_SHOTS = 100
MOST_STEPS = 20_000_000
#: Makes about this many shots, of this depth, with this generator.
ShotSource = Callable[[int, int, np.random.Generator], GroupBatch]


def drive(
    source: Iterable[EventBatch | GroupBatch], run: Run, on_status: Callable[[Status], None] | None = None
) -> Status:
    """Feed a run until the monitor says stop or the source ends, and return the status.

    The source is asked for a batch only once the last has been answered, so no machine time is spent after a stop,
    and a seeded source gives the same record every time.
    """
    batches = iter(source)
    while not run.should_stop and (batch := next(batches, None)) is not None:
        run.record_batch(batch)
        status = run.flush()
        if on_status is not None:
            on_status(status)
    return run.status


def follow_advice(
    sample: ShotSource,
    run: Run | EnsembleRule,
    *,
    seed: int,
    least_shots: int = LEAST_SHOTS,
    most_steps: int = MOST_STEPS,
) -> Iterator[GroupBatch]:
    """A source for an ensemble, which adds shots or doubles the depth as the monitor advises.

    It never exceeds `max_shots` or `max_depth`, aims at the other budgets, and ends if the monitor says that neither
    would help.

    Args:
        sample: Makes about this many shots, of this depth, with this generator.
        run: An ensemble whose configuration has a `base_depth`: a monitor's run, or a bare rule.
        seed: Each batch's generator depends on it and on the batch's index, so a resumed run repeats no shot.
        least_shots: The fewest shots in a batch, budgets allowing.
        most_steps: A batch with more than the fewest shots has at most this many steps in all.
    """
    config = run.config if isinstance(run, EnsembleRule) else run.info.config
    if config.base_depth is None:
        raise InvalidInputError(
            "following advice needs base_depth (--depth), the depth to start at", field="base_depth"
        )
    depth = config.base_depth
    while (status := run.status).advice is not None:
        depth = max(depth, status.advised_depth or 0)
        done = next((rung.shots for rung in status.rungs if rung.depth == depth), 0)
        # At most double what this depth has, since the advice may change; near the end, only what is sure to be needed.
        shots = done
        if status.forecast is not None and status.forecast.low is not None:
            shots = min(done, max(status.forecast.low, done // 8))
        shots = max(least_shots, min(shots, most_steps // depth))
        if config.max_shots is not None:
            shots = min(shots, config.max_shots - (status.shots or 0))
        if config.max_steps is not None:
            shots = min(shots, math.ceil((config.max_steps - (status.steps or 0)) / depth))
        if config.max_events is not None and status.acceptance_rate:
            shots = min(shots, math.ceil((config.max_events - status.events) / status.acceptance_rate / depth))
        index = run.position.length if isinstance(run, EnsembleRule) else run.next_index
        yield sample(shots, depth, np.random.default_rng([seed, index]))
