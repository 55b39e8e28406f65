"""The goal `balance`: the paper's test, on each rung of each start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.advice import Recommendation, advise
from monitor_service.rule.config import RunConfig
from monitor_service.rule.forecast import balance_forecast
from monitor_service.rule.goals.finding import Finding
from monitor_service.rule.goals.survey import Survey
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.guards.exchange import ExchangeGuard
from monitor_service.rule.guards.guard import Evidence, holds_stop, warnings_of
from monitor_service.rule.guards.target import is_outside
from monitor_service.rule.guards.variance import VarianceGuard
from monitor_service.rule.guards.wild import RungWildGuard
from monitor_service.rule.region import assess
from monitor_service.rule.rungs import RungSums, Window, add_to_rungs
from monitor_service.rule.status import Advice, Checkpoint, Reason, RunWarning, WarningCode


class _Judged(NamedTuple):
    sums: RungSums
    point: Checkpoint
    evidence: Evidence


#: By start and rung. None is a rung that has too little to be judged.
_Table = list[list[_Judged | None]]


class Balance:
    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._starts: list[list[RungSums]] = [[] for _ in config.starts or (None,)]
        self._exchange = ExchangeGuard(config)

    def add(self, start: int, batch: GroupBatch, numbers: NDArray[np.int64], windows: Sequence[Window]) -> None:
        for rungs in self._starts:
            rungs += map(RungSums, windows[len(rungs) :])
        add_to_rungs(self._starts[start], batch, numbers, self._config.target_center)

    def counts(self, rung: int) -> tuple[int, int, int]:
        """Its groups, shots and events."""
        each = [rungs[rung] for rungs in self._starts]
        return sum(sums.groups for sums in each), sum(sums.shots for sums in each), sum(sums.events for sums in each)

    def judge(self, events: int, groups: int, next_depth: int, survey: Survey | None) -> Finding:
        """At a point in the whole record. `survey` is there where the run takes readings."""
        table: _Table = [[self._assess(sums, events, groups) for sums in rungs] for rungs in self._starts]
        worst = [_worst(column) for column in zip(*table, strict=True)]
        finding = Finding(points=[each and each.point for each in worst])
        finding.passed = [each is not None and each.point.passed for each in worst]
        judged = [each for each in worst if each is not None]
        compared = survey if survey is not None and len(self._starts) > 1 else None
        if compared is not None:
            finding.start = compared.neediest_start()
        if not judged:
            return finding

        balanced = self._balanced_rungs(table)
        sufficient = balanced if compared is None else self._with_energies(finding, balanced, compared)
        if sufficient:
            finding.reason, finding.rung = Reason.CONVERGED, sufficient[0]
        shown = judged[-1] if finding.rung is None else worst[finding.rung]
        assert shown is not None
        finding.checkpoint = shown.point
        # The rung with the most events tells soonest whether the sampler exchanges energy.
        widest = max(judged, key=lambda each: each.point.window).evidence._replace(passes=finding.reason is not None)
        self._exchange.observe(widest)
        finding.warnings = (*self._rung_warnings(shown), *warnings_of([self._exchange], widest), *finding.warnings)
        if finding.reason is None:
            self._advise(finding, table, next_depth, survey, is_balanced=bool(balanced))
        # More of a record that says nothing about the state would only burn machine time.
        if self._config.guards and any(each.code == WarningCode.NO_ENERGY_EXCHANGE for each in finding.warnings):
            finding.advice = None
        return finding

    def forecast(self, finding: Finding, warnings: Sequence[RunWarning]) -> None:
        if (point := finding.points[-1]) is not None and not finding.wants_depth:
            shots = self._starts[finding.start or 0][-1].shots
            finding.forecast = balance_forecast(self._config, point, warnings, "shots", shots)

    def _assess(self, sums: RungSums, events: int, groups: int) -> _Judged | None:
        config = self._config
        if min(sums.active, 2 * sums.effective_groups) < config.min_batches or sums.events < config.min_scale_events:
            return None
        estimate, square, error = sums.estimate(events, groups, config.calibrated_covariance)
        point = assess(config, estimate)
        return _Judged(
            sums, point, Evidence(events, point.passed, point, estimate.window_covariance[0][0], square, error)
        )

    def _balanced_rungs(self, table: _Table) -> list[int]:
        """Those that pass from every start, that no guard holds back, and that no deeper rung contradicts."""
        found: list[int] = []
        for rung in reversed(range(len(table[0]))):
            column = [judged[rung] for judged in table]
            for each, rungs in zip(column, self._starts, strict=True):
                # Many events in too few groups cannot be judged, and might contradict.
                is_unjudged = each is None and rungs[rung].events >= self._config.min_scale_events
                if is_unjudged or (each is not None and is_outside(self._config, each.point)):
                    return found
            if all(
                each and each.point.passed and not holds_stop(self._config, self._rung_warnings(each))
                for each in column
            ):
                found.insert(0, rung)
        return found

    def _with_energies(self, finding: Finding, balanced: list[int], survey: Survey) -> list[int]:
        """The balanced rungs whose energies agree too. It also notes a trap."""
        energy, deepest = survey.energy, survey.shown
        if deepest is None:
            return []
        finding.passed = (np.array(finding.passed) & energy.passes).tolist()
        sufficient = [rung for rung in balanced if energy.passes[rung] and not energy.fails[rung:].any()]
        finding.warnings = tuple(energy.warnings(sufficient[0] if sufficient else deepest))
        is_trapped = (deepest in balanced and energy.is_trapped(deepest)) or survey.have_settled_apart(deepest)
        if not sufficient and is_trapped:
            finding.reason, finding.rung = Reason.TRAPPED, deepest
        return sufficient

    def _advise(
        self, finding: Finding, table: _Table, next_depth: int, survey: Survey | None, *, is_balanced: bool
    ) -> None:
        deepest = len(table[0]) - 1
        if len(table) > 1 and any(judged[-1] is None for judged in table):
            return
        reading = None if survey is None else lambda: survey.pooled_temperature(deepest)
        each = [
            advise(self._config, [one and one.point for one in judged], rungs[-1].shots, next_depth, reading)
            for judged, rungs in zip(table, self._starts, strict=True)
        ]
        chosen = max(each, key=_urgency)
        if len(table) > 1 and survey is not None:
            chosen = self._with_starts(finding, chosen, table, survey, is_balanced=is_balanced)
        finding.advice, finding.out_of_depth = chosen.advice, chosen.out_of_depth
        finding.wants_depth = chosen.advice == Advice.DEEPER
        finding.warnings += chosen.warnings

    def _with_starts(
        self, finding: Finding, chosen: Recommendation, table: _Table, survey: Survey, *, is_balanced: bool
    ) -> Recommendation:
        current, energy, deepest = survey.current, survey.energy, survey.deepest
        radii = [(judged[-1].point.outer_radius or 0.0) if judged[-1] else 0.0 for judged in table]
        finding.start = int(np.argmax(radii))
        if chosen.advice == Advice.DEEPER and not current.spread and not current.is_too_shallow_to_tell():
            finding.start = survey.neediest_start()
            warnings = tuple(filter(None, [current.warning()]))
            return Recommendation(None if current.is_hopeless else Advice.MORE_SHOTS, warnings)
        if survey.seem_settled_apart(deepest):
            finding.depth_of, finding.start = survey.most_blurred()
            return Recommendation(Advice.MORE_SHOTS)
        # Starts that still differ are still relaxing, however level each may seem.
        if (chosen.advice is None and current.is_moving(deepest)) or (chosen.advice and energy.wants_depth(deepest)):
            return Recommendation(Advice.DEEPER)
        if is_balanced and energy.applies:
            finding.depth_of, finding.start = survey.most_blurred()
        return chosen

    def _rung_warnings(self, judged: _Judged) -> tuple[RunWarning, ...]:
        guards = (VarianceGuard(), RungWildGuard(self._config, judged.sums.magnitudes, judged.sums.extremes))
        return warnings_of(guards, judged.evidence)


def _worst(column: Sequence[_Judged | None]) -> _Judged | None:
    """Of one rung's starts, the one that is furthest from passing. None unless every start is judged."""
    judged = [each for each in column if each is not None]
    if len(judged) < len(column):
        return None
    return max(judged, key=lambda each: np.inf if each.point.outer_radius is None else each.point.outer_radius)


def _urgency(recommendation: Recommendation) -> tuple[bool, bool, bool]:
    return recommendation.advice == Advice.DEEPER, recommendation.out_of_depth, recommendation.advice is None
