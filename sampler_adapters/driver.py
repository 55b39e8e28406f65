"""The low-level loop: feeds batches from any source to a run that is already open, and follows the run's advice.

This module knows nothing of samplers. `running` builds the one-call `run_sampler` on it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import cycle

import numpy as np

from monitor_service import Advice, EnsembleRule, EventBatch, GroupBatch, InvalidInputError, Run, RunConfig, Status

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

    Args:
        source: Batches of the run's kind.
        run: An open run.
        on_status: Is called with the status after each batch.

    Returns:
        The last status.
    """
    batches = iter(source)
    while not run.should_stop and (batch := next(batches, None)) is not None:
        run.record_batch(batch)
        status = run.flush()
        if on_status is not None:
            on_status(status)
    return run.status


def follow_advice(
    sample: ShotSource | Mapping[str, ShotSource],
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
        sample: Makes about this many shots, of this depth, with this generator. For a run that declares its starts,
            one such function for each, by name.
        run: An ensemble whose configuration has a `base_depth`: a monitor's run, or a bare rule.
        seed: Each batch's generator depends on it and on the batch's index, so a resumed run repeats no shot.
        least_shots: The fewest shots in a batch, budgets allowing.
        most_steps: A batch with more than the fewest shots has at most this many steps in all.

    Returns:
        Batches, each made only when it is asked for.
    """
    config = run.config if isinstance(run, EnsembleRule) else run.info.config
    if config.base_depth is None:
        raise InvalidInputError(
            "following advice needs base_depth (--depth), the depth to start at", field="base_depth"
        )
    sources = dict(sample) if isinstance(sample, Mapping) else {"": sample}
    if set(sources) != set(config.start_names or ("",)):
        needed = f"a source for each of {', '.join(config.start_names)}, by name" if config.starts else "one source"
        raise InvalidInputError(f"this run needs {needed}", field="starts")
    depth, turns = config.base_depth, cycle(sources)
    while (status := run.status).advice is not None:
        # Every start must go deeper, and the advice stays the same until the next checkpoint.
        start = next(turns) if status.advice == Advice.DEEPER else status.advised_start or ""
        # An energy that is measured may need more shots at a depth that was passed.
        depth = max(config.base_depth if config.starts else depth, status.advised_depth or 0)
        shots = max(least_shots, min(_wanted_shots(status, depth, start), most_steps // depth))
        index = run.position.length if isinstance(run, EnsembleRule) else run.next_index
        shots = _within_budgets(shots, depth, status, config)
        batch = sources[start](shots, depth, np.random.default_rng([seed, index]))
        yield batch.replace(start=start) if start or batch.start is not None else batch


def _wanted_shots(status: Status, depth: int, start: str) -> int:
    """The next batch's shots: no more than this depth has, since the advice may change, and fewer near the end."""
    rung = next((rung for rung in status.rungs if rung.depth == depth), None)
    if rung is None:
        return 0
    done = next((reading.shots for reading in rung.readings if start and reading.start == start), rung.shots)
    if status.forecast is None or status.forecast.low is None:
        # Starts take turns, so each adds less at a time.
        return done // 2 if start else done
    return min(done, max(status.forecast.low, done // 8))


def _within_budgets(shots: int, depth: int, status: Status, config: RunConfig) -> int:
    if config.max_shots is not None:
        shots = min(shots, config.max_shots - (status.shots or 0))
    if config.max_steps is not None:
        shots = min(shots, math.ceil((config.max_steps - (status.steps or 0)) / depth))
    if config.max_events is not None and status.acceptance_rate:
        shots = min(shots, math.ceil((config.max_events - status.events) / status.acceptance_rate / depth))
    return shots
