"""One run of the ensemble rule on a case, following its advice."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from monitor_service import EnsembleRule, Reason, RunConfig
from sampler_adapters.driver import follow_advice
from sampler_adapters.simulator import simulate_shots
from sampler_adapters.studies.reproduction.design import Case, Design

# A power of two, so that every rung is one too. It is about one wait for a jump, so it presumes nothing.
BASE_DEPTH = 128
DEPTHS = [2**power for power in range(18)]
# Events, in units of 1/P². A run takes about 190.
_BUDGET = 1000


@dataclass(frozen=True)
class Ensemble:
    """What a run spent, its whole last batch included, and the depth that it found."""

    reason: str
    sufficient_depth: int | None
    steps: int
    shots: int
    jumps: int


def run_ensemble(case: Case, design: Design, seed: int, on_jumps: Callable[[int], None]) -> Ensemble:
    lindbladian = case.lindbladian()
    config = RunConfig(
        **lindbladian.settings,
        kind="ensemble",
        tolerance=case.tolerance,
        base_depth=BASE_DEPTH,
        max_depth=DEPTHS[-1],
        max_events=max(100_000, math.ceil(_BUDGET / case.tolerance**2)),
    )
    rule = EnsembleRule(config)
    for batch in follow_advice(simulate_shots(lindbladian, delta=design.delta), rule, seed=seed):
        rule.add(batch)
        on_jumps(len(batch.omega))
    status = rule.status
    # Advice ends without a stop only at a floor outside the tolerance.
    reason = status.reason if status.should_stop else Reason.OFF_TARGET
    return Ensemble(str(reason), status.sufficient_depth, status.steps or 0, status.shots or 0, status.events)
