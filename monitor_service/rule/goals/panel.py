"""The tests of one checkpoint, made when a goal first asks for them, and what they say together of a trap."""

from functools import cached_property

import numpy as np

from monitor_service.model.config import DeclaredObservable, RunConfig
from monitor_service.model.goals import (
    AT_TEMPERATURE,
    BALANCED,
    CLOSED_LEDGER,
    EVERY_OBSERVABLE,
    LEVEL_CURRENT,
    NAMED_READINGS,
    NO_LEAK,
    SAME_ENERGY,
    Check,
    Goal,
)
from monitor_service.rule.goals.balance import Balanced, BalanceSums
from monitor_service.rule.goals.comparisons import AtRest, AtTarget, Comparison, LevelInDepth, SameBetweenStarts
from monitor_service.rule.goals.label_temperatures import LabelTemperatures
from monitor_service.rule.goals.level_energy import LevelEnergy
from monitor_service.rule.goals.physical import AtTemperature, ClosedLedger, LevelCurrent, LevelWithOneLedger, NoLeak
from monitor_service.rule.readings.heat import EnergySeries
from monitor_service.rule.readings.survey import Survey
from monitor_service.rule.readings.thermometer import TemperatureSeries
from monitor_service.rule.work import Work

_MOST_LEAD = 4
# Starts in different sectors are run until a shot has this many events in its last half, or at this many depths.
_EVENTS_IN_A_SECTOR, _MOST_DEPTHS_IN_A_SECTOR = 4, 7


class Panel:
    """A run has a `survey` if it takes readings, as any run with starts does, and `balance` if its goal tests that."""

    def __init__(self, config: RunConfig, rungs: int, survey: Survey | None, balance: BalanceSums | None) -> None:
        self.config, self.survey, self.deepest = config, survey, rungs - 1
        self.has_starts = len(config.starts) > 1
        self._balance = balance
        self._made: dict[Check, Comparison] = {}
        self._listed: dict[tuple[Check, ...], list[Comparison]] = {}
        self._has_settled: dict[int, bool] = {}

    def testing(self, goal: Goal) -> Work[None]:
        """Make the goal's tests, one to a step. The others are not needed until the lead can be made on some rung."""
        yield
        if self.test(goal.lead).latest is not None:
            for check in self._applied((*goal.must_pass, *goal.must_not_fail)):
                yield
                self.test(check)
        yield

    def test(self, check: Check) -> Comparison:
        if check not in self._made:
            self._made[check] = self._make(check)
        return self._made[check]

    def tests(self, checks: tuple[Check, ...]) -> list[Comparison]:
        """The tests of some checks, as far as the run has the readings and the starts for them."""
        if checks not in self._listed:
            self._listed[checks] = [self.test(check) for check in self._applied(checks)]
        return self._listed[checks]

    def _applied(self, checks: tuple[Check, ...]) -> list[Check]:
        readings = () if self.survey is None else self.survey.meters
        observables = [name for name in readings if name not in NAMED_READINGS]
        return [
            Check(check.comparison, name)
            for check in checks
            for name in (observables if check.reading == EVERY_OBSERVABLE else [check.reading])
            if name in readings and (self.has_starts or not check.needs_starts)
        ]

    @cached_property
    def current(self) -> LevelCurrent:
        current = self._survey["current"]
        if not self.has_starts and isinstance(energy := self._survey["energy"], EnergySeries) and energy.is_ledger[0]:
            return LevelWithOneLedger(current, energy)
        return LevelCurrent(current)

    @cached_property
    def energy(self) -> SameBetweenStarts:
        return SameBetweenStarts(self._survey["energy"], "energy")

    def gaps(self, goal: Goal) -> list[SameBetweenStarts]:
        """The goal's tests of a gap between the starts, with the energy's first."""
        tests = self.tests((*goal.must_pass, *goal.must_not_fail))
        return [test for test in tests if isinstance(test, SameBetweenStarts)]

    def lasting_gap(self, goal: Goal, rung: int) -> str | None:
        """The first of the goal's readings whose gap has clearly stopped shrinking. An open ledger has not stopped."""
        is_open = any(test.fails[rung] for test in self.tests((CLOSED_LEDGER,)))
        tests = [test for test in self.gaps(goal) if not (is_open and test is self.energy)]
        return next((test.name for test in tests if test.has_lasting_gap(rung)), None)

    def has_each_start_settled(self, rung: int) -> bool:
        """Whether there are several starts, and each one's own current has clearly come to rest."""
        if rung not in self._has_settled:
            self._has_settled[rung] = self.has_starts and self.current.has_each_settled(rung)
        return self._has_settled[rung]

    def gap_at_rest(self, goal: Goal, rung: int) -> str | None:
        """The reading with a lasting gap, if each start has settled."""
        if not self.has_each_start_settled(rung):
            return None
        return self.lasting_gap(goal, rung) or ("current" if self._current_gap.has_lasting_gap(rung) else None)

    def gap_that_seems_at_rest(self, goal: Goal, rung: int) -> SameBetweenStarts | None:
        """A hint, and no test: the gap for which more shots at this depth are likely to show a `gap_at_rest`."""
        if not self.has_starts or not self.current.has_moved() or self.current.is_drifting(rung):
            return None
        gaps = self.gaps(goal)
        if any(test.wants_depth(rung) for test in (*gaps, self.test(CLOSED_LEDGER))):
            return None
        currents_rest_apart = self.current.is_changing(rung) and not self._current_gap.may_be_closing(rung)
        return next((gap for gap in gaps if gap.seems_apart(rung)), self.energy if currents_rest_apart else None)

    def conserved_gaps(self, goal: Goal, rung: int) -> list[DeclaredObservable]:
        """The conserved quantities in which the starts clearly differ."""
        conserved = [each for each in self.config.observables if each.is_conserved]
        apart = {gap.name for gap in self.gaps(goal) if gap.is_nonzero[:, rung].any()} if conserved else ()
        return [each for each in conserved if each.name in apart]

    def has_shown_each_sector(self, rung: int) -> bool:
        """Whether shots that can never meet are deep enough to show where each start settles. It is only a hint."""
        counts = self._survey.counts
        is_last_depth = 2 * counts.windows[rung].depth > (self.config.max_depth or np.inf)
        depths_run = (np.diff(counts.groups.sum(axis=0), append=0) < 0).sum()
        has_events = counts.events[:, rung].sum() >= _EVENTS_IN_A_SECTOR * counts.shots[:, rung].sum()
        return (
            is_last_depth
            or depths_run >= _MOST_DEPTHS_IN_A_SECTOR
            or (has_events and not self.current.is_drifting(rung))
        )

    def neediest_start(self) -> int:
        """The start with the fewest shots in the deepest rung."""
        return 0 if self.survey is None else int(self.survey.counts.shots[:, -1].argmin())

    def is_far_ahead(self, start: int) -> bool:
        """A start that can never pass must not draw all the shots, since the other tests need them from every start."""
        shots = self._survey.counts.shots[:, -1]
        return bool(shots[start] > _MOST_LEAD * shots.min())

    def most_blurred(self, gap: SameBetweenStarts) -> tuple[int, int]:
        """The start and the rung where more shots would do most to show whether a gap stays."""
        rung = gap.blurred_rung(self.deepest)
        start = int(np.nan_to_num(gap.series.means.error[:, rung]).argmax())
        if rung == self.deepest and (not gap.seems_apart(rung) or self.is_far_ahead(start)):
            return self.neediest_start(), rung
        return start, rung

    @property
    def _survey(self) -> Survey:
        assert self.survey is not None
        return self.survey

    @cached_property
    def _current_gap(self) -> SameBetweenStarts:
        return SameBetweenStarts(self._survey["current"], "current")

    def _make(self, check: Check) -> Comparison:
        if check == BALANCED:
            assert self._balance is not None
            return Balanced(self._balance, self.survey, self.current if self.has_starts else None)
        if check == LEVEL_CURRENT and not self.config.noise_free and LevelEnergy.suits(self._survey["energy"]):
            return LevelEnergy(self._survey["energy"], self.current, self._current_gap)
        if check in (LEVEL_CURRENT, SAME_ENERGY):
            return self.current if check == LEVEL_CURRENT else self.energy
        series = self._survey[check.reading]
        if check == AT_TEMPERATURE and isinstance(series, TemperatureSeries):
            return AtTemperature(series)
        if check in (CLOSED_LEDGER, NO_LEAK) and isinstance(series, EnergySeries):
            return ClosedLedger(series, self.current) if check == CLOSED_LEDGER else NoLeak(series)
        if check.comparison in ("labels", "weak_labels"):
            total = self.test(AT_TEMPERATURE)
            assert isinstance(total, AtTarget)
            return LabelTemperatures(total, self._survey.labels, ends_with_time=check.comparison == "weak_labels")
        if check.comparison == "at_rest":
            return AtRest(series, check.reading, series.trusted_heat if isinstance(series, EnergySeries) else None)
        if check.comparison == "same":
            return SameBetweenStarts(series, check.reading)
        return AtTarget(series) if check.comparison == "at_target" else LevelInDepth(series)
