"""The stopping rule for many short, independent shots: how deep must the circuit be, and how many shots show it?"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from monitor_service.limits import MAX_STEP
from monitor_service.model.batches import GroupBatch
from monitor_service.model.config import RunConfig
from monitor_service.model.goals import NAMED_READINGS, scope_of
from monitor_service.model.position import start_numbers
from monitor_service.model.relaxation import Relaxation
from monitor_service.model.verdict import (
    Advice,
    Checkpoint,
    LabelReading,
    Reading,
    Reason,
    Rung,
    RunWarning,
    WarningCode,
    as_fields,
)
from monitor_service.rule.base import Rule, next_count, standing_warnings
from monitor_service.rule.goals import Ending, ending_of, falls_short, may_end, next_step, warnings_with
from monitor_service.rule.goals.balance import Balanced, BalanceSums, still_relaxing_warning
from monitor_service.rule.goals.comparisons import Step
from monitor_service.rule.goals.level_energy import LevelEnergy
from monitor_service.rule.goals.panel import Panel
from monitor_service.rule.goals.physical import AtTemperature
from monitor_service.rule.goals.precision import Precision
from monitor_service.rule.guards import Evidence, holds_stop, warnings_of
from monitor_service.rule.guards.copies import CopyGuard
from monitor_service.rule.guards.labels import LabelGuard
from monitor_service.rule.history import PackedHistory
from monitor_service.rule.readings import METERS
from monitor_service.rule.readings.meter import Window
from monitor_service.rule.readings.pairs import pair_places
from monitor_service.rule.readings.sums import ReadingSums
from monitor_service.rule.readings.survey import Survey
from monitor_service.rule.relaxation import fitting_relaxation
from monitor_service.rule.tally import lowest_rung
from monitor_service.rule.work import Work

_BUDGETS = ("max_events", "max_steps", "max_shots")
# Groups are summed in blocks that end at a checkpoint, or at this many events and groups. The record alone sets
# where, so the sums have the same bits however it was cut into batches.
_BLOCK = 2**17
# Even at δ = 1e-4, a working sampler has dozens of events by then.
_SILENT_STEPS = 1_000_000
_SILENT_SHOTS = 1000
# A fit costs several checkpoints. So it is renewed only when the steps have grown by this factor, or the goal is met.
_FIT_GROWTH = 1.3
# A precision that shots may never bring is given up at this multiple of the steps that met the goal.
_MOST_IN_VAIN = 16
# Pairs have many shots each, so this many are enough for the advice to leave a depth. No test is made on so few.
_PAIRS_FOR_ADVICE = 8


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
        self._ladder = _Ladder(config.base_depth)
        self._balance = BalanceSums(config) if self._goal.tests_balance else None
        # Made once the first groups show what they carry.
        self._readings: ReadingSums | None = None
        self._copies = CopyGuard(takes_clicks=not self._goal.has_target)
        self._guards = (self._copies, LabelGuard(config, self._tally))
        # The latest checkpoint's finding, until a status needs its tables.
        self._unreported: _Finding | None = None
        self._fit = _Fit(config)
        self._steps_at_goal: int | None = None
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
                yield from self._summing_waiting()
            # Shots are dear, so those since the last checkpoint get one before a budget ends the run.
            if end in (due, budget_end):
                self._due = next_count(self._groups, self.config.check_every, self.config.check_growth)
                yield from self._checking_end(is_followed=end != budget_end and self._due <= first + len(batch))
            if end == budget_end:
                self._exhaust(_BUDGETS[int((self._spent >= self._budgets).argmax())])
            yield

    def _summing_waiting(self, *, is_last: bool = False) -> Work[None]:
        """The last pair may still grow, so it waits for the next block, unless the record has ended."""
        if not self._waiting:
            return
        yield
        block, windows = GroupBatch.join(self._waiting), self._ladder.windows
        yield
        starts = start_numbers(block, self.config)
        pairs, self._waiting, self._waiting_load = pair_places(block, starts), [], 0
        if pairs is not None and block.pair is not None and block.pair[-1] and not is_last:
            whole = int(pairs.searchsorted(pairs[-1]))
            self._waiting, block, starts, pairs = [block[whole:]], block[:whole], starts[:whole], pairs[:whole]
            if not whole:
                return
        self._ladder.reach(block)
        yield from self._copies.adding(block, starts)
        if not self._summed_groups:
            self._readings = self._readings_for(block)
        for start in range(max(len(self.config.starts), 1)):
            if self._balance is not None and (chosen := starts == start).any():
                part = block if chosen.all() else block.where(chosen)
                yield from self._balance.adding(start, part, self._summed_groups + chosen.nonzero()[0], windows)
        if self._readings is not None:
            yield from self._readings.adding(block, starts, pairs, windows)
        self._summed_groups += len(block)

    def _checking_end(self, *, is_followed: bool = False) -> Work[None]:
        """A checkpoint that `is_followed` by another in its batch is reported only if it stops the run."""
        yield from self._summing_waiting(is_last=self._is_last_checkpoint)
        if not self._groups:
            return
        config, events, panel = self.config, int(self._spent[0]), self._panel()
        if is_followed and panel is not None and not (yield from self._asking_if_it_may_stop(panel)):
            yield from self._showing_guards(Evidence(events, passes=False))
            self._renew_relaxation(_Finding(panel))
            self._conclude(None, off_target=False)
            return
        found = _Finding() if panel is None else (yield from self._judging(panel))
        evidence = Evidence(events, passes=found.ending is not None)
        yield from self._showing_guards(evidence)
        step, warnings = found.step, (*found.warnings, *warnings_of(self._guards, evidence), *standing_warnings(config))
        if (silence := _silence_warning(*self._spent.tolist())) is not None:
            warnings, step = (silence,), step._replace(advice=None)
        if found.balance is not None and found.checkpoint is not None:
            self._history.add(found.checkpoint)
            if found.step.advice != Advice.DEEPER:
                step = step._replace(forecast=found.balance.forecast(step.start or 0, warnings))
            # More of a record that says nothing about the state would only burn machine time.
            if config.guards and any(each.code == WarningCode.NO_ENERGY_EXCHANGE for each in found.warnings):
                step = step._replace(advice=None)
        if step.advice == Advice.DEEPER and self._is_at_max_depth:
            # Advice acts on hints. The run is given up only if the tests themselves show the last depth to fall short.
            is_short = found.panel is not None and falls_short(self._goal, found.panel)
            step = step._replace(advice=Advice.MORE_SHOTS, out_of_depth=is_short)
            if is_short:
                warnings += (still_relaxing_warning(self._ladder.windows[-1].depth),)
        ending = None if holds_stop(config, warnings) else found.ending
        found = found._replace(step=step, warnings=warnings, ending=ending)
        found = found._replace(fit=self._renew_relaxation(found))
        self._unreported = yield from self._asking_precision(found)
        self._conclude(
            ending and ending.reason,
            goes_on=self._unreported.ending is None,
            off_target=any(warning.code == WarningCode.OFF_TARGET for warning in warnings) and step.advice is None,
        )
        if step.out_of_depth:
            self._exhaust("max_depth")

    def _panel(self) -> Panel | None:
        if not self._ladder.windows:
            return None
        if self._balance is not None:
            self._balance.place = (int(self._spent[0]), self._groups, self._ladder.next_depth)
        survey = None if self._readings is None else self._readings.survey()
        return Panel(self.config, len(self._ladder.windows), survey, self._balance)

    def _asking_if_it_may_stop(self, panel: Panel) -> Work[bool]:
        """The paper's test is always made, since its checkpoints are listed. The next two stop on the advice."""
        if self._balance is not None or self.config.stop_off_target or self._is_at_max_depth:
            return True
        yield
        panel.test(self._goal.lead)
        yield
        return may_end(self._goal, panel)

    def _showing_guards(self, evidence: Evidence) -> Work[None]:
        for guard in self._guards:
            guard.observe(evidence)
            yield from guard.preparing(evidence)

    @property
    def _is_at_max_depth(self) -> bool:
        return self._ladder.next_depth > (self.config.max_depth or MAX_STEP)

    @property
    def _is_last_checkpoint(self) -> bool:
        return not self._scheduled or bool((self._spent >= self._budgets).any())

    def _renew_relaxation(self, found: "_Finding") -> "_Fit":
        """The fit to report. Advice to do nothing more gets a fresh one, which is not kept for later checkpoints."""
        survey, steps = None if found.panel is None else found.panel.survey, int(self._spent[1])
        is_wanted = len(self.config.starts) > 1 or not self._goal.tests_balance or self.config.relaxation_precision
        if survey is None or not (is_wanted or survey.curves.has_every_step):
            return self._fit
        is_trapped = found.ending is not None and found.ending.reason == Reason.TRAPPED
        fresh = _Fit(self.config, survey, steps, is_trapped)
        is_final = found.ending is not None or found.step.out_of_depth or self._is_last_checkpoint
        if is_final or steps >= _FIT_GROWTH * self._fit.steps:
            self._fit = fresh
        return fresh if found.step.advice is None else self._fit

    def _asking_precision(self, found: "_Finding") -> Work["_Finding"]:
        """A run that has met its goal goes on for a precision, unless a budget has ended or nothing would help."""
        config, ending, steps = self.config, found.ending, int(self._spent[1])
        is_asked = config.relaxation_precision or config.observable_precision
        if not is_asked or ending is None or ending.reason == Reason.TRAPPED or found.panel is None:
            return found
        precision = Precision(found.panel.survey, (yield from self._fit.fitting()), ending.rung, config)
        found = found._replace(read_at=precision.rungs)
        if not precision.shortfalls:
            return found
        self._steps_at_goal = self._steps_at_goal or steps
        found = found._replace(warnings=(*found.warnings, precision.warning))
        for _, step, may_be_in_vain in precision.shortfalls:
            is_too_deep = step.advice == Advice.DEEPER and self._is_at_max_depth
            is_in_vain = may_be_in_vain and steps > _MOST_IN_VAIN * self._steps_at_goal
            if step.advice and not (is_too_deep or is_in_vain or self._is_last_checkpoint):
                return found._replace(step=step, ending=None)
        return found

    def _judging(self, panel: Panel) -> Work["_Finding"]:
        goal, survey = self._goal, panel.survey
        yield from panel.testing(goal)
        ending, lead = ending_of(goal, panel), panel.test(goal.lead)
        yield
        # An ending has advice too, in case a guard holds it back.
        held = Step(start=panel.neediest_start() if goal.tests_balance else 0)
        step = next_step(goal, panel) if ending is None else held
        if ending is None and step.advice == Advice.MORE_SHOTS and (yield from self._asking_few_pairs(panel)):
            step = Step(Advice.DEEPER)
        drifts = () if survey is None else survey.drift.warnings(is_paired=bool(survey.counts.is_paired[-1]))
        found = _Finding(panel, ending, step, (*warnings_with(goal, panel, ending), *step.warnings, *drifts))
        if self._balance is None or not isinstance(lead, Balanced):
            return found
        checkpoint, warnings = lead.guard(ending and ending.rung)
        return found._replace(
            warnings=(*warnings, *found.warnings), balance=lead, checkpoint=checkpoint, counts=self._balance.counts()
        )

    def _asking_few_pairs(self, panel: Panel) -> Work[bool]:
        """Whether the deepest rung has too few pairs for a test, and those that it has say to go deeper."""
        if self._readings is None or panel.survey is None or self._balance is not None:
            return False
        counts = panel.survey.counts
        if not counts.is_paired[-1] or counts.shown == counts.deepest:
            return False
        early = Panel(self.config, len(counts.windows), self._readings.survey(_PAIRS_FOR_ADVICE), None)
        yield from early.testing(self._goal)
        return next_step(self._goal, early).advice == Advice.DEEPER

    def _finding(self) -> Work[dict[str, Any]]:
        """Most checkpoints are never reported, and skip this work."""
        if self._unreported is not None:
            self._found, self._unreported = (yield from self._tabulating(self._unreported)), None
        return dict(self._found)

    def _tabulating(self, found: "_Finding") -> Work[dict[str, Any]]:
        panel, ending = found.panel, found.ending
        # The ladder may have grown since the checkpoint.
        depths = [window.depth for window in self._ladder.windows[: 0 if panel is None else panel.deepest + 1]]
        fields = self._advice(found.step, depths)
        fields |= {"checkpoint": found.checkpoint, "warnings": found.warnings, "forecast": found.step.forecast}
        if panel is None:
            return fields
        rungs = []
        for each in self._rungs(found, panel, depths):
            rungs.append(each)
            yield
        fields["rungs"] = tuple(rungs)
        if ending is not None and ending.reason != Reason.TRAPPED:
            fields["sufficient_depth"] = depths[ending.rung]
        if (survey := panel.survey) is None:
            return fields
        if (rung := survey.counts.shown if ending is None else ending.rung) is not None:
            pooled = {name: survey[name].pooled(found.read_at.get(name, rung)) for name in survey.meters}
            fields |= as_fields(pooled, ("temperature", "energy"))
        fields["relaxation"] = None if found.fit is None else (yield from found.fit.fitting())
        fields["descriptions"] = {name: meter.description for name, meter in survey.meters.items() if meter.description}
        return fields | self._scope_at(panel, ending)

    def _rungs(self, found: "_Finding", panel: Panel, depths: list[int]) -> Iterator[Rung]:
        points = [None] * len(depths) if found.balance is None else found.balance.points
        # The table shows the paper's inequality as it stands, whatever the guards and the deeper rungs make of it.
        is_met = np.array([point is not None and point.passed for point in points])
        lead = panel.test(self._goal.lead).passes if found.balance is None else is_met
        passed = np.all([lead, *(test.passes for test in panel.tests(self._goal.must_pass))], axis=0)
        for rung, (depth, point) in enumerate(zip(depths, points, strict=True)):
            readings = () if panel.survey is None else tuple(self._readings_at(panel.survey, rung))
            counts = found.counts[rung] if found.counts else _total_counts(readings)
            radii = (None, None, None) if point is None else (point.distance, point.inner_radius, point.outer_radius)
            yield Rung(depth, *counts, *radii, bool(passed[rung]), readings)

    def _readings_at(self, survey: Survey, rung: int) -> Iterator[Reading]:
        counts = survey.counts
        for start, start_name in enumerate(self.config.start_names or ("",)):
            groups, shots, events = (each.item(start, rung) for each in (counts.groups, counts.shots, counts.events))
            values = {name: survey[name].at(start, rung) for name in survey.meters}
            yield Reading(start_name, groups, shots, events, **as_fields(values, NAMED_READINGS))

    def _scope_at(self, panel: Panel, ending: Ending | None) -> dict[str, tuple[str, ...]]:
        if ending is not None and ending.tested:
            return {"tested": ending.tested, "untested": ()}
        config, compares_energies = self.config, panel.has_starts and panel.energy.applies
        compares_energies = compares_energies and bool(panel.energy.series.has_scale[-1])
        scope = scope_of(self._goal, config.rule, config.resolution, compares_energies=compares_energies)
        if ending is not None and ending.reason == ending.goal.reason and ending.goal != self._goal:
            scope["tested"] = (ending.goal.lead.reading, *scope["tested"])
        level = None if ending is None else panel.test(ending.goal.lead)
        if ending is not None and isinstance(level, LevelEnergy) and not level.by_current[ending.rung]:
            scope["tested"] = tuple("level_energy" if each == "current" else each for each in scope["tested"])
        if compares_energies and not panel.energy.series.is_compared.all():
            scope["untested"] = ("traps", *scope["untested"])
        lead = panel.test(self._goal.lead)
        is_converged = ending is not None and ending.reason == Reason.CONVERGED
        if ending is not None and is_converged and isinstance(lead, AtTemperature) and not lead.is_read(ending.rung):
            scope["untested"] += ("precise_beta",)
        return scope

    def _advice(self, step: Step, depths: list[int]) -> dict[str, Any]:
        if step.advice is None:
            return {}
        deeper = self._ladder.depth_of(len(depths))
        if step.advice == Advice.DEEPER:
            return {"advice": Advice.DEEPER, "advised_depth": deeper, "advised_start": self._start_name(0)}
        depth = depths[-1 if step.rung is None else step.rung] if depths else deeper
        return {
            "advice": Advice.MORE_SHOTS,
            "advised_depth": min(depth, self.config.max_depth or MAX_STEP),
            "advised_start": self._start_name(step.start or 0),
        }

    def _start_name(self, start: int) -> str | None:
        return self.config.start_names[start] if self.config.starts else None

    def _readings_for(self, first: GroupBatch) -> ReadingSums | None:
        """None for the paper's rule with one start, if the record has no rate and no measurement."""
        config, is_measured = self.config, first.energy is not None or first.observables
        if self._goal.tests_balance and not (config.starts or config.log_rate or is_measured):
            return None
        return ReadingSums(config, [meter for kind in METERS for meter in kind.for_run(config, [*first.observables])])

    def _reading_labels(self) -> Work[tuple[LabelReading, ...]]:
        yield
        return () if self._readings is None else self._readings.label_readings()


class _Finding(NamedTuple):
    """What a checkpoint has found. It has no panel until some group is as deep as the first rung.

    Attributes:
        balance: The paper's test, if the goal has it. `checkpoint` and `counts` then come from that test.
        read_at: The rungs of the readings that a precision is asked for. They may be deeper than the ending's.
    """

    panel: Panel | None = None
    ending: Ending | None = None
    step: Step = Step()
    warnings: tuple[RunWarning, ...] = ()
    balance: Balanced | None = None
    checkpoint: Checkpoint | None = None
    counts: Sequence[tuple[int, int, int]] = ()
    read_at: Mapping[str, int] = {}
    fit: "_Fit | None" = None


@dataclass
class _Fit:
    """The relaxation at the checkpoint with these steps. It is worked out when it is first asked for."""

    config: RunConfig
    survey: Survey | None = None
    steps: int = 0
    is_trapped: bool = False
    _relaxation: Relaxation | None = None

    def fitting(self) -> Work[Relaxation | None]:
        if self._relaxation is None and self.survey is not None:
            self._relaxation = yield from fitting_relaxation(self.config, self.survey, is_trapped=self.is_trapped)
        return self._relaxation


class _Ladder:
    """The rungs t = base * 2^k, from the one that holds step 1 to the deepest that any group reaches."""

    def __init__(self, base_depth: int | None) -> None:
        self.windows: list[Window] = []
        self._next = None if base_depth is None else lowest_rung(base_depth)

    @property
    def next_depth(self) -> int:
        """The depth that would add a rung."""
        assert self._next is not None
        return math.ceil(self._next)

    def depth_of(self, rung: int) -> int:
        """For a rung that exists, or for the next."""
        return self.windows[rung].depth if rung < len(self.windows) else self.next_depth

    def reach(self, batch: GroupBatch) -> None:
        self._next = self._next or lowest_rung(batch.depth.item(0))
        deepest = int(batch.depth.max())
        while self._next <= deepest:
            self.windows.append(Window(math.ceil(self._next), math.floor(self._next / 2), math.floor(self._next)))
            self._next *= 2


def _total_counts(readings: Sequence[Reading]) -> tuple[int, int, int]:
    return sum(r.groups for r in readings), sum(r.shots for r in readings), sum(r.events for r in readings)


def _silence_warning(events: int, steps: int, shots: int) -> RunWarning | None:
    if events or steps < _SILENT_STEPS or shots < _SILENT_SHOTS:
        return None
    message = (
        f"{shots:,} shots of {steps:,} steps in all have had no event; check the decoding, the couplings and the rate"
    )
    return RunWarning(WarningCode.NO_EVENTS, message)
