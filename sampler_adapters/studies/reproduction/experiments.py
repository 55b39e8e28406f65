"""The experiments on one case: its exact evolution, the chain rule, the ensemble rule, and the naive method's cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy

from monitor_service import ChainRule, EnsembleRule, EventBatch, InvalidInputError, Reason, RunConfig
from sampler_adapters.driver import follow_advice
from sampler_adapters.physics import Lindbladian, Relaxation
from sampler_adapters.simulator import simulate_shots
from sampler_adapters.simulator.kernel import Kernel, haar_states
from sampler_adapters.studies.reproduction.cases import CONFIDENCE, Case, Design

_POINTS = 25

# Counts of events, in units of 1/P². A chain stops after about 14.
_CHAIN_BUDGET = 200
# Half a round is lost after a stop, about 1%. In shorter rounds, more time goes in waiting for the last trajectory.
_ROUND = 0.3

# A power of two, so that every rung is one too. It is about one wait for a jump, so it presumes nothing.
BASE_DEPTH = 128
DEPTHS = [2**power for power in range(18)]
# Events, in units of 1/P². A run takes about 190.
_ENSEMBLE_BUDGET = 1000


@dataclass(frozen=True)
class Exact:
    """Times are Lindblad times, and energy errors are absolute.

    Attributes:
        relaxation_time: O_c, where `times` ends.
        tolerance_time: When D_Λ falls to the tolerance; 0 if it starts inside.
        tolerance_energy_error: The energy error then.
        energy_variance: Var(H) in the Gibbs state.
        depth_energy_errors: The energy error at each depth, in steps, that an ensemble can find sufficient.
    """

    relaxation_time: float
    tolerance_time: float
    tolerance_energy_error: float
    energy_variance: float
    times: list[float]
    distances: list[float]
    energy_errors: list[float]
    depth_energy_errors: dict[int, float]


def evolve(case: Case, design: Design) -> Exact:
    lindbladian = case.lindbladian()
    relaxation = Relaxation(lindbladian)
    end = relaxation.relaxation_time(design.energy_error)
    if not end:
        problem = "never comes" if end is None else "starts"
        raise InvalidInputError(
            f"{case.name} {problem} within energy_error, {design.energy_error:g}, so it has no relaxation time",
            field="energy_error",
        )
    crossing = 0.0
    if relaxation.distance(0) > case.tolerance:
        crossing = scipy.optimize.brentq(lambda time: relaxation.distance(time) - case.tolerance, 0, 10 * end)
    times = np.linspace(0, end, _POINTS).tolist()
    return Exact(
        relaxation_time=end,
        tolerance_time=float(crossing),
        tolerance_energy_error=abs(relaxation.energy_error(crossing)),
        energy_variance=float(lindbladian.gibbs_weights @ (lindbladian.energies - lindbladian.gibbs_energy) ** 2),
        times=times,
        distances=[relaxation.distance(time) for time in times],
        energy_errors=[abs(relaxation.energy_error(time)) for time in times],
        depth_energy_errors={depth: abs(relaxation.energy_error(depth * design.delta)) for depth in DEPTHS},
    )


@dataclass(frozen=True)
class Chains:
    """By trajectory, its last checkpoint's step and events, why it stopped, and the warnings that stood then.

    Attributes:
        jumps: The number of events simulated, those after a stop included.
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
        max_events=max(10_000, math.ceil(_CHAIN_BUDGET / tolerance**2)),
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
        max_events=max(100_000, math.ceil(_ENSEMBLE_BUDGET / case.tolerance**2)),
    )
    rule = EnsembleRule(config)
    for batch in follow_advice(simulate_shots(lindbladian, delta=design.delta), rule, seed=seed):
        rule.add(batch)
        on_jumps(len(batch.omega))
    status = rule.status
    # Advice ends without a stop only at a floor outside the tolerance.
    reason = status.reason if status.should_stop else Reason.OFF_TARGET
    return Ensemble(str(reason), status.sufficient_depth, status.steps or 0, status.shots or 0, status.events)


@dataclass(frozen=True)
class Naive:
    """The sampler steps that each grid takes to see the energy settle within `energy_error`, at `mixing_time`."""

    energy_error: float
    mixing_time: float
    shots_per_node: int
    linear_steps: int
    geometric_steps: int


def naive_cost(*, energy_error: float, mixing_time: float, energy_variance: float, design: Design) -> Naive:
    """Each node gets the shots that make its confidence interval ± `energy_error`: N_sh = ⌈z² Var(H) / ε²⌉.

    A shot is an ideal measurement of H, and costs nothing but its evolution.

    >>> naive_cost(energy_error=0.1, mixing_time=3, energy_variance=1, design=Design()).shots_per_node
    385
    """
    shots = math.ceil(NormalDist().inv_cdf((1 + CONFIDENCE) / 2) ** 2 * energy_variance / energy_error**2)
    reach = max(1.0, mixing_time / design.first_node)
    linear = range(1, math.ceil(reach) + design.verification_nodes + 1)
    geometric = (2**power for power in range(math.ceil(math.log2(reach)) + design.verification_nodes + 1))
    steps = shots * design.first_node / design.delta
    return Naive(energy_error, mixing_time, shots, round(steps * sum(linear)), round(steps * sum(geometric)))
