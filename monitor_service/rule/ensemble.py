"""The stopping rule for many short, independent shots: how deep must the circuit be, and how many shots show it?"""

from typing import Any

import numpy as np

from monitor_service.limits import MAX_STEP
from monitor_service.rule.advice import silence_warning, still_relaxing_warning
from monitor_service.rule.base import Rule, scope_of, standing_warnings
from monitor_service.rule.cadence import next_count
from monitor_service.rule.config import RunConfig
from monitor_service.rule.goals.balance import Balance
from monitor_service.rule.goals.finding import Finding
from monitor_service.rule.goals.settling import judge_steady, judge_temperature
from monitor_service.rule.goals.survey import Survey
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.guards.copies import CopyGuard
from monitor_service.rule.guards.guard import Evidence, holds_stop, warnings_of
from monitor_service.rule.guards.labels import LabelGuard
from monitor_service.rule.history import PackedHistory
from monitor_service.rule.position import start_numbers
from monitor_service.rule.readings import ReadingSums
from monitor_service.rule.rungs import Ladder
from monitor_service.rule.status import Advice, LabelReading, Reading, Reason, Rung, WarningCode
from monitor_service.rule.work import Work

_BUDGETS = ("max_events", "max_steps", "max_shots")
# Groups are summed in blocks that end at a checkpoint, or at this many events and groups. The record alone sets
# where, so the sums have the same bits however it was cut into batches.
_BLOCK = 2**17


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
        self._history: PackedHistory = PackedHistory()
        self._ladder = Ladder(config.base_depth)
        self._balance = Balance(config) if config.goal == "balance" else None
        takes_readings = config.goal != "balance" or config.starts or config.log_rate is not None
        self._readings = ReadingSums(config) if takes_readings else None
        self._copies = CopyGuard(takes_clicks=config.goal == "steady")
        self._guards = (self._copies, LabelGuard(config, self._tally))
        # The latest checkpoint's, until a status needs its tables.
        self._unreported: tuple[Finding, Survey | None] | None = None
        self._waiting: list[GroupBatch] = []
        self._waiting_load = 0
        self._groups = self._summed_groups = 0
        # Events, steps and shots, as far as the rule has read.
        self._spent = np.zeros(3, np.int64)
        self._budgets = np.array([getattr(config, budget) or 2**62 for budget in _BUDGETS])
        self._due = config.check_every
        self._found: dict[str, Any] = {"advice": Advice.MORE_SHOTS, "advised_depth": config.base_depth}
        self._found["advised_start"] = self._start_name(0)

    def _taking(self, batch: GroupBatch, first: int) -> Work[None]:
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
                self._exhaust(_BUDGETS[int((self._spent >= self._budgets).argmax())])
            yield

    def _sum_waiting(self) -> None:
        if not self._waiting:
            return
        block, windows = GroupBatch.join(self._waiting), self._ladder.windows
        starts = start_numbers(block, self.config)
        self._ladder.reach(block)
        self._copies.add(block, starts)
        if self._readings is None and block.energy is not None:
            self._readings = ReadingSums(self.config)
        for start in range(max(len(self.config.starts), 1)):
            if (chosen := starts == start).any():
                part = block if chosen.all() else block.where(chosen)
                if self._balance is not None:
                    self._balance.add(start, part, self._summed_groups + chosen.nonzero()[0], windows)
                if self._readings is not None:
                    self._readings.add(start, part, windows)
        self._waiting, self._waiting_load, self._summed_groups = [], 0, self._groups

    def _check_end(self) -> None:
        self._sum_waiting()
        if not self._groups:
            return
        config, events = self.config, int(self._spent[0])
        finding, survey = self._judge(events)
        evidence = Evidence(events, passes=finding.reason is not None)
        for guard in self._guards:
            guard.observe(evidence)
        warnings = (*finding.warnings, *warnings_of(self._guards, evidence), *standing_warnings(config))
        if (silence := silence_warning(*self._spent.tolist())) is not None:
            warnings, finding.advice = (silence,), None
        if finding.advice == Advice.DEEPER and self._ladder.next_depth > (config.max_depth or MAX_STEP):
            # Advice acts on hints. The run is given up only if the tests themselves show the last depth to fall short.
            finding.advice, finding.out_of_depth = Advice.MORE_SHOTS, survey is not None and survey.falls_short()
            if finding.out_of_depth:
                warnings += (still_relaxing_warning(self._ladder.windows[-1].depth),)
        if holds_stop(config, warnings):
            finding.reason = None
        finding.warnings = warnings
        if finding.checkpoint is not None and self._balance is not None:
            self._history.add(finding.checkpoint)
            self._balance.forecast(finding, warnings)
        self._unreported = finding, survey
        self._conclude(
            finding.reason,
            off_target=any(warning.code == WarningCode.OFF_TARGET for warning in warnings) and finding.advice is None,
        )
        if finding.out_of_depth:
            self._exhaust("max_depth")

    def _judge(self, events: int) -> tuple[Finding, Survey | None]:
        if not self._ladder.windows:
            return Finding(start=0), None
        survey = None if self._readings is None else Survey(self.config, self._readings)
        if self._balance is not None:
            finding = self._balance.judge(events, self._groups, self._ladder.next_depth, survey)
            finding.counts = [self._balance.counts(rung) for rung in range(len(self._ladder.windows))]
            return finding, survey
        assert survey is not None
        finding = (judge_steady if self.config.goal == "steady" else judge_temperature)(self.config, survey)
        counts = survey.readings.groups, survey.readings.shots, survey.readings.events
        finding.counts = list(zip(*(each.sum(axis=0).tolist() for each in counts), strict=True))
        return finding, survey

    def _findings(self) -> dict[str, Any]:
        """Most checkpoints are never reported, and skip this work."""
        if self._unreported is not None:
            self._found, self._unreported = self._report(*self._unreported), None
        return dict(self._found)

    def _report(self, finding: Finding, survey: Survey | None) -> dict[str, Any]:
        depths = [window.depth for window in self._ladder.windows[: len(finding.counts)]]
        table: list[tuple[Reading, ...]] = [()] * len(depths) if survey is None else survey.table()
        is_enough = finding.rung is not None and finding.reason in (Reason.CONVERGED, Reason.STEADY)
        found = {
            "checkpoint": finding.checkpoint,
            "warnings": finding.warnings,
            "forecast": finding.forecast,
            "rungs": tuple(_rung(finding, rung, depth, table[rung]) for rung, depth in enumerate(depths)),
            "sufficient_depth": depths[finding.rung or 0] if is_enough else None,
            **self._advice(finding, depths),
        }
        if survey is None:
            return found
        scope = scope_of(self.config, compares_energies=survey.energy.applies)
        if finding.reason == Reason.TRAPPED and survey.have_settled_apart(finding.rung or 0):
            scope = {
                "tested": ("rest", "energy" if survey.energy.is_trapped(finding.rung or 0) else "current"),
                "untested": (),
            }
        elif finding.reason == Reason.STEADY and self.config.goal == "temperature":
            scope["tested"] = ("current", *scope["tested"])
        if (rung := survey.shown if finding.reason is None else finding.rung) is not None:
            found |= {"temperature": survey.pooled_temperature(rung), "energy": survey.pooled_energy(rung)}
        return found | scope

    def _advice(self, finding: Finding, depths: list[int]) -> dict[str, Any]:
        if finding.advice is None:
            return {}
        # The ladder may have grown since the checkpoint, but what it then would have added is the same.
        deeper = self._ladder.depth_of(len(depths))
        if finding.advice == Advice.DEEPER:
            return {"advice": Advice.DEEPER, "advised_depth": deeper, "advised_start": self._start_name(0)}
        depth = depths[-1 if finding.depth_of is None else finding.depth_of] if depths else deeper
        return {
            "advice": Advice.MORE_SHOTS,
            "advised_depth": min(depth, self.config.max_depth or MAX_STEP),
            "advised_start": self._start_name(finding.start or 0),
        }

    def _start_name(self, start: int) -> str | None:
        return self.config.start_names[start] if self.config.starts else None

    def _label_readings(self) -> tuple[LabelReading, ...]:
        return () if self._readings is None else self._readings.label_readings()


def _rung(finding: Finding, rung: int, depth: int, readings: tuple[Reading, ...]) -> Rung:
    point = finding.points[rung] if finding.points else None
    radii = (None, None, None) if point is None else (point.distance, point.inner_radius, point.outer_radius)
    return Rung(depth, *finding.counts[rung], *radii, finding.passed[rung], readings)
