"""The stopping rule for many short, independent shots: how deep must the circuit be, and how many shots show it?"""

from typing import Any, NamedTuple

import numpy as np

from monitor_service.limits import MAX_STEP
from monitor_service.rule.advice import Recommendation, advise, silence_warning
from monitor_service.rule.base import Rule
from monitor_service.rule.cadence import next_count
from monitor_service.rule.config import RunConfig
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.guards.copies import CopyGuard
from monitor_service.rule.guards.exchange import ExchangeGuard
from monitor_service.rule.guards.guard import Evidence, warnings_of
from monitor_service.rule.guards.labels import LabelGuard
from monitor_service.rule.guards.target import is_outside
from monitor_service.rule.guards.variance import VarianceGuard
from monitor_service.rule.guards.wild import RungWildGuard
from monitor_service.rule.region import assess
from monitor_service.rule.rungs import Ladder, RungSums
from monitor_service.rule.status import Advice, Checkpoint, Reason, Rung, RunWarning, WarningCode

# Groups are summed in blocks that end at a checkpoint, or at this many events and groups. The record alone sets
# where, so the sums have the same bits however it was cut into batches.
_BLOCK = 2**17


class _Reading(NamedTuple):
    sums: RungSums
    evidence: Evidence

    @property
    def point(self) -> Checkpoint:
        return self.evidence.point


class EnsembleRule(Rule):
    """Stops when a rung passes and no deeper one is clearly off target. Its methods are those of `ChainRule`.

    >>> rng = np.random.default_rng(0)
    >>> steps = rng.integers(1, 65, 40_000)
    >>> omega = rng.normal(np.exp(-steps / 4))  # Starts off target, and relaxes to C = 0.
    >>> rule = EnsembleRule(RunConfig(kind="ensemble", center=0, tolerance=0.1))
    >>> rule.push(GroupBatch(omega, step=steps, size=[4] * 10_000, depth=64)).converged
    True
    """

    def __init__(self, config: RunConfig, *, scheduled: bool = True) -> None:
        super().__init__(config, "ensemble", scheduled)
        self._ladder = Ladder(config.base_depth)
        self._copies = CopyGuard()
        self._guards = (self._copies, ExchangeGuard(config), LabelGuard(config, self._tally))
        self._waiting: list[GroupBatch] = []
        self._waiting_load = 0
        self._groups = self._summed_groups = 0
        # Events, steps and shots, as far as the rule has read.
        self._spent = np.zeros(3, np.int64)
        self._budgets = np.array([b or 2**62 for b in (config.max_events, config.max_steps, config.max_shots)])
        self._due = config.check_every
        self._found: dict[str, Any] = {"advice": Advice.MORE_SHOTS, "advised_depth": config.base_depth}

    def _take(self, batch: GroupBatch, first: int) -> None:
        spent = self._spent[:, None] + np.array([batch.size, batch.depth * batch.shots, batch.shots]).cumsum(axis=1)
        exhausted = (spent >= self._budgets[:, None]).any(axis=0)
        budget_end = int(exhausted.argmax()) + 1 if self._scheduled and exhausted.any() else len(batch) + 1
        load = np.concatenate([[0], (batch.size + 1).cumsum()])
        start = 0
        while start < len(batch) and not self._stop:
            block_end = int(load.searchsorted(load[start] + _BLOCK - self._waiting_load))
            due = self._due - first if self._scheduled else len(batch) + 1
            end = min(len(batch), block_end, due, budget_end)
            self._waiting.append(batch[start:end])
            self._waiting_load += int(load[end] - load[start])
            self._groups, self._spent, start = first + end, spent[:, end - 1].copy(), end
            if end == block_end:
                self._sum_waiting()
            # Shots are dear, so those since the last checkpoint get one before a budget ends the run.
            if end in (due, budget_end):
                self._check_end()
                self._due = next_count(self._groups, self.config.check_every, self.config.check_growth)
            if end == budget_end:
                self._stop = self._stop or Reason.BUDGET_EXHAUSTED

    def _sum_waiting(self) -> None:
        if self._waiting:
            block = GroupBatch.join(self._waiting)
            self._ladder.add(block, self._summed_groups, self.config.target_center)
            self._copies.add(block)
            self._waiting, self._waiting_load, self._summed_groups = [], 0, self._groups

    def _check_end(self) -> None:
        self._sum_waiting()
        config, rungs = self.config, self._ladder.rungs
        if not self._groups:
            return
        readings = [self._read(rung) for rung in rungs]
        points = [None if reading is None else reading.point for reading in readings]
        depth = min(rungs[-1].depth if rungs else self._ladder.next_depth, config.max_depth or MAX_STEP)
        self._found = {
            "rungs": tuple(map(_rung, rungs, points)),
            "advice": Advice.MORE_SHOTS,
            "advised_depth": depth,
        }
        judged = [reading for reading in readings if reading is not None]
        if not judged:
            if (silence := silence_warning(*self._spent.tolist())) is not None:
                self._found |= {"warnings": (silence,), "advice": None, "advised_depth": None}
            return

        sufficient = self._sufficient(readings)
        shown = sufficient or judged[-1]
        recommendation = Recommendation(Advice.MORE_SHOTS)
        if sufficient is None:
            recommendation = advise(config, points, rungs[-1].shots, self._ladder.next_depth)
        # The rung with the most events tells soonest whether the sampler exchanges energy.
        widest = max(judged, key=lambda reading: reading.point.window)
        evidence = widest.evidence._replace(passes=sufficient is not None)
        for guard in self._guards:
            guard.observe(evidence)
        warnings = (*self._rung_warnings(shown), *warnings_of(self._guards, evidence), *recommendation.warnings)
        passed = sufficient is not None and not self._held(warnings)

        # More of a record that says nothing about the state would only burn machine time.
        blind = config.guards and any(warning.code == WarningCode.NO_ENERGY_EXCHANGE for warning in warnings)
        advice = None if blind else recommendation.advice
        advised_depths = {Advice.DEEPER: self._ladder.next_depth, Advice.MORE_SHOTS: depth, None: None}
        self._history.add(shown.point)
        self._found |= {
            "checkpoint": shown.point,
            "warnings": warnings,
            "sufficient_depth": shown.sums.depth if passed else None,
            "advice": advice,
            "advised_depth": advised_depths[advice],
        }
        if recommendation.advice != Advice.DEEPER and points[-1] is not None:
            self._found["forecast"] = self._forecast(points[-1], warnings, "shots", rungs[-1].shots)
        self._conclude(passed=passed, off_target=recommendation.advice is None)
        if recommendation.out_of_depth:
            self._stop = self._stop or Reason.BUDGET_EXHAUSTED

    def _read(self, rung: RungSums) -> _Reading | None:
        if min(rung.active, 2 * rung.effective_groups) < self.config.min_batches:
            return None
        if rung.events < self.config.min_scale_events:
            return None
        estimate, square, error = rung.estimate(int(self._spent[0]), self._groups, self.config.calibrated_covariance)
        point = assess(self.config, estimate)
        return _Reading(rung, Evidence(point, estimate.window_covariance[0][0], square, error, point.passed))

    def _sufficient(self, readings: list[_Reading | None]) -> _Reading | None:
        """The shallowest rung that passes, that no guard holds back, and that no deeper rung contradicts."""
        found = None
        for rung, reading in zip(reversed(self._ladder.rungs), reversed(readings), strict=True):
            if reading is None:
                # Many events in too few groups cannot be judged, and might contradict.
                if rung.events >= self.config.min_scale_events:
                    break
            elif is_outside(self.config, reading.point):
                break
            elif reading.point.passed and not self._held(self._rung_warnings(reading)):
                found = reading
        return found

    def _rung_warnings(self, reading: _Reading) -> tuple[RunWarning, ...]:
        guards = (VarianceGuard(), RungWildGuard(self.config, reading.sums.magnitudes, reading.sums.extremes))
        return warnings_of(guards, reading.evidence)

    def _findings(self) -> dict[str, Any]:
        return dict(self._found)


def _rung(sums: RungSums, point: Checkpoint | None) -> Rung:
    counts = sums.depth, sums.groups, sums.shots, sums.events
    if point is None:
        return Rung(*counts, None, None, None, passed=False)
    return Rung(*counts, point.distance, point.inner_radius, point.outer_radius, point.passed)
