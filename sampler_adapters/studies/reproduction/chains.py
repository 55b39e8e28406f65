"""The second experiment: a case's trajectories, each until its own chain rule stops it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monitor_service import ChainRule, EventBatch, RunConfig
from sampler_adapters.physics import Lindbladian
from sampler_adapters.simulator.kernel import Kernel
from sampler_adapters.simulator.states import haar_states
from sampler_adapters.studies.reproduction.design import Case, Design

# Counts of events, in units of 1/P². A chain stops after about 14.
_BUDGET = 200
# Half a round is lost after a stop, about 1%. In shorter rounds, more time goes in waiting for the last trajectory.
_ROUND = 0.3


@dataclass(frozen=True)
class Chains:
    """By trajectory, its last checkpoint's step and events, why it stopped, and the warnings that stood then.

    Attributes:
        jumps: All that were simulated, those after a stop included.
    """

    steps: list[int]
    events: list[int]
    reasons: list[str]
    warnings: list[list[str]]
    jumps: int


def chain_config(lindbladian: Lindbladian, tolerance: float) -> RunConfig:
    """The paper's rule at its benchmark cadence. Guards warn, and hold no stop back."""
    return RunConfig(
        **lindbladian.settings,
        tolerance=tolerance,
        check_every_steps=1000,
        check_growth=0,
        guards=False,
        max_events=max(10_000, math.ceil(_BUDGET / tolerance**2)),
    )


def run_chains(case: Case, design: Design, seed: int, on_batch: Callable[[int, EventBatch], None]) -> Chains:
    """Advances the trajectories together, and drops those that stop. `on_batch` gets an index and its next events."""
    lindbladian, rng = case.lindbladian(), np.random.default_rng(seed)
    kernel = Kernel(lindbladian, delta=design.delta)
    config = chain_config(lindbladian, case.tolerance)
    rules = [ChainRule(config) for _ in range(design.trajectories)]
    horizon = math.ceil(max(100, _ROUND / case.tolerance**2) / (design.delta * lindbladian.transition_rate))

    states, active, done = haar_states(lindbladian, len(rules), rng), np.arange(len(rules)), 0
    while len(active):
        record = kernel.advance(states, horizon, rng)
        edges = record.trajectory.searchsorted(np.arange(len(active) + 1))
        going = np.zeros(len(active), bool)
        for row, index in enumerate(active.tolist()):
            part = slice(edges[row], edges[row + 1])
            batch = EventBatch(
                record.omega[part], record.label[part], done + record.step[part], steps_done=done + horizon
            )
            going[row] = not rules[index].push(batch).should_stop
            on_batch(index, batch)
        states, active, done = record.states[going], active[going], done + horizon

    statuses = [rule.status for rule in rules]
    return Chains(
        steps=[rule.checkpoints[-1].step or 0 for rule in rules],
        events=[rule.checkpoints[-1].events for rule in rules],
        reasons=[str(status.reason) for status in statuses],
        warnings=[[warning.code for warning in status.warnings] for status in statuses],
        jumps=sum(status.events for status in statuses),
    )
