"""The low-level loop: feeds batches from any source to a run that is already open, and follows the run's advice.

This module knows nothing of samplers. `running` builds the one-call `run_sampler` on it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from monitor_service import Advice, EnsembleRule, EventBatch, GroupBatch, InvalidInputError, Run, RunConfig, Status
from monitor_service.model.goals import goal_named
from sampler_adapters.physics.cores import one_blas_thread

LEAST_SHOTS = 100
MOST_STEPS = 20_000_000
#: Makes about this many shots, of this depth, with this generator.
ShotSource = Callable[[int, int, np.random.Generator], GroupBatch]
#: The fewest pairs in a batch, if `most_steps` allows. That is enough for the monitor to say whether to go deeper.
LEAST_PAIRS = 12


class PairedSource(NamedTuple):
    """Runs all the starts on the same schedules, in one job.

    Attributes:
        sample: Takes a list of (start's name, depth), a number of pairs, and a generator. It returns up to that many
            pairs, as from `GroupBatch.paired`. The lesser depth runs the last rounds of the greater's schedule.
        alone: Each start's own source, for the end of a budget that has no room for a pair.
        group_shots: The shots in one group.
        least_shots: The fewest shots that are worth a job of pairs.
    """

    sample: Callable[[Sequence[tuple[str, int]], int, np.random.Generator], GroupBatch]
    alone: Mapping[str, ShotSource]
    group_shots: int
    least_shots: int = 0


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
        # An embedded monitor's products are small, and threads that they woke would spin on the sampler's cores.
        with one_blas_thread():
            run.record_batch(batch)
            status = run.flush()
        if on_status is not None:
            on_status(status)
    return run.status


def follow_advice(
    sample: ShotSource | Mapping[str, ShotSource] | PairedSource,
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
            one such function for each, by name, or a `PairedSource`.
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
    if isinstance(sample, PairedSource):
        yield from _pairs_as_advised(sample, run, config, seed, most_steps)
        sample = sample.alone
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


def _pairs_as_advised(
    source: PairedSource, run: Run | EnsembleRule, config: RunConfig, seed: int, most_steps: int
) -> Iterator[GroupBatch]:
    assert config.base_depth is not None
    while (status := run.status).advice is not None:
        depth = max(config.base_depth, status.advised_depth or 0)
        is_deepest = not status.rungs or depth >= status.rungs[-1].depth
        is_lagged = is_deepest and depth >= 2 * config.base_depth and not depth % 2 and _needs_level(status, config)
        members = [(start, each) for each in (depth, depth // 2)[: 1 + is_lagged] for start in config.start_names]
        shots, steps = source.group_shots * len(members), source.group_shots * sum(each for _, each in members)
        # Every member grows at once, so each adds half of what one start alone would.
        wanted = _wanted_shots(status, depth, status.advised_start or "") // (2 * source.group_shots)
        pairs = max(1, source.least_shots // shots, min(max(wanted, LEAST_PAIRS), most_steps // steps))
        allowed = _within_budgets(pairs * shots, steps / shots, status, config)
        if config.max_shots is not None and config.max_shots - (status.shots or 0) < shots:
            return
        index = run.position.length if isinstance(run, EnsembleRule) else run.next_index
        yield source.sample(members, max(allowed // shots, 1), np.random.default_rng([seed, index]))


def _needs_level(status: Status, config: RunConfig) -> bool:
    """Whether the run is likely to end on a level current: by its goal, or since its temperature is off."""
    goal = goal_named(config.goal)
    if not goal.tests_temperature:
        return not goal.tests_balance
    found, beta = status.temperature, config.beta or 0.0
    return found is not None and abs(found.value - beta) > config.temperature_tolerance * beta


def _wanted_shots(status: Status, depth: int, start: str) -> int:
    """The next batch's shots: no more than this depth has, since the advice may change, and fewer near the end."""
    rung = next((rung for rung in status.rungs if rung.depth == depth), None)
    if rung is None:
        return 0
    done = next((reading.shots for reading in rung.readings if start and reading.start == start), rung.shots)
    if any(warning.code == "noise_drifts" for warning in status.warnings):
        # Drift averages out over many jobs, and not if the latest are most of the record.
        return done // 8
    if status.forecast is None or status.forecast.low is None:
        # Starts take turns, so each adds less at a time.
        return done // 2 if start else done
    return min(done, max(status.forecast.low, done // 8))


def _within_budgets(shots: int, depth: float, status: Status, config: RunConfig) -> int:
    if config.max_shots is not None:
        shots = min(shots, config.max_shots - (status.shots or 0))
    if config.max_steps is not None:
        shots = min(shots, math.ceil((config.max_steps - (status.steps or 0)) / depth))
    if config.max_events is not None and status.acceptance_rate:
        shots = min(shots, math.ceil((config.max_events - status.events) / status.acceptance_rate / depth))
    return shots
