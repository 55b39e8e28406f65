"""The paper's test, made on each rung of each start."""

import math
from bisect import insort
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import GroupBatch
from monitor_service.model.config import Matrix, RunConfig
from monitor_service.model.verdict import Advice, Checkpoint, Forecast, RunWarning, WarningCode
from monitor_service.rule.forecast import balance_forecast
from monitor_service.rule.goals.comparisons import Comparison, Step
from monitor_service.rule.goals.physical import LevelCurrent, has_had_time
from monitor_service.rule.guards import Evidence, holds_stop, warnings_of
from monitor_service.rule.guards.exchange import ExchangeGuard
from monitor_service.rule.guards.target import SETTLED, is_nearer, is_outside, off_target_warning
from monitor_service.rule.guards.variance import VarianceGuard
from monitor_service.rule.guards.wild import NAMED_EVENTS, RungWildGuard, magnitude_table
from monitor_service.rule.readings.means import from_there_on
from monitor_service.rule.readings.meter import Window
from monitor_service.rule.readings.survey import Survey
from monitor_service.rule.region import Estimate, assess
from monitor_service.rule.work import Work


class RungSums:
    """Rung t pools the events with t/2 < step <= t from every group that is at least t deep.

    With n_j the count and s_j the sum of Y = (u, u³) in group j of G, the mean is d = Σ s_j / Σ n_j. Its covariance is
    G/(G - 1) Σ r_j r_jᵀ / (Σ n_j)², with r_j = s_j - n_j d, which the sums of products of (n_j, s_j) give for any d.

    Attributes:
        depth: t, rounded up to whole steps.
        active: The groups that have an event here.
        magnitudes: The table that the wild-value guard reads.
        extremes: The largest values, as (-|u|, group, u).
    """

    def __init__(self, window: Window) -> None:
        self.depth, self.after, self.last = window
        self.groups = self.active = self.shots = self.events = 0
        self.magnitudes = magnitude_table(np.empty(0))
        self.extremes: list[tuple[float, int, float]] = []
        # Of (1, u, u³, u²) less their values at a typical early event: a constant record then has no variance at all.
        self._reference = np.zeros((4, 1))
        self._by_event = np.zeros((4, 4))
        self._by_group = np.zeros((4, 4))

    def adding(self, u: NDArray[np.float64], group: NDArray[np.int64]) -> Work[None]:
        """Events of whole groups, with each one's group index, in order of that."""
        if not self.events:
            middle = sorted(u[:9].tolist())[min(len(u), 9) // 2]
            self._reference = np.array([[0], [middle], [middle * middle * middle], [middle * middle]])
        square = u * u
        powers = np.array([np.ones(len(u)), u, square * u, square]) - self._reference
        yield
        sums = np.add.reduceat(powers, np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1]), axis=1)
        yield
        # Not a matrix product, whose bits would depend on the number of threads that BLAS takes.
        self._by_event += np.einsum("in,jn->ij", powers, powers)
        yield
        self._by_group += np.einsum("in,jn->ij", sums, sums)
        self.events += len(u)
        self.active += sums.shape[1]
        yield
        self.magnitudes += magnitude_table(u)
        yield
        bound = self.extremes[-1][0] ** 2 if len(self.extremes) == NAMED_EVENTS else -1.0
        (larger,) = (square > bound).nonzero()
        for at in larger[np.argsort(-square[larger], kind="stable")[:NAMED_EVENTS]].tolist():
            insort(self.extremes, (-abs(u.item(at)), group.item(at), u.item(at)))
        del self.extremes[NAMED_EVENTS:]

    @property
    def effective_groups(self) -> float:
        """(Σ n_j)² / Σ n_j², which is about `active` where groups are alike, and 1 where one has all the events."""
        return self.events**2 / self._by_group.item(0, 0) if self.events else 0.0

    def estimate(self, events: int, groups: int, calibrated: Matrix | None) -> tuple[Estimate, float, float]:
        """The estimate of Y at a point in the whole record, then the mean of u² and its standard error."""
        count = self.events
        mean = self._by_event[0, 1:] / count
        centre = np.column_stack([-mean, np.eye(3)])
        pooled = _matrix(centre @ self._by_event @ centre.T / (count - 1))
        # A few large groups draw the mean towards themselves, so their residuals say only as much as a few groups do.
        batches = self.groups if 2 * self.effective_groups >= self.active else max(round(self.effective_groups), 3)
        long_run = centre @ self._by_group @ centre.T * (batches / (batches - 1) / count)
        first, third, square = (mean + self._reference[1:, 0]).tolist()
        estimate = Estimate(
            events,
            self.depth,
            batches,
            1,
            count,
            (first, third),
            _matrix(long_run),
            pooled,
            calibrated or pooled,
            groups,
        )
        return estimate, square, math.sqrt(max(long_run.item(2, 2), 0) / count)


class BalanceSums:
    """All that the test keeps between checkpoints.

    Attributes:
        starts: The sums, by start and rung.
        place: The events and the groups of the whole record at the checkpoint, and the depth that would add a rung.
    """

    def __init__(self, config: RunConfig) -> None:
        self.config, self.exchange = config, ExchangeGuard(config)
        self.starts: list[list[RungSums]] = [[] for _ in config.starts or (None,)]
        self.place = (0, 0, 0)

    def adding(
        self, start: int, batch: GroupBatch, numbers: NDArray[np.int64], windows: Sequence[Window]
    ) -> Work[None]:
        """Add groups of one start. `numbers` are their places in the record."""
        for rungs in self.starts:
            rungs += map(RungSums, windows[len(rungs) :])
        u, group = batch.omega - self.config.target_center, np.arange(len(batch)).repeat(batch.size)
        depths, deepest = batch.depth[group], int(batch.depth.max())
        for rung in self.starts[start]:
            if rung.depth > deepest:
                break
            yield
            reaches = batch.depth >= rung.depth
            rung.groups += int(reaches.sum())
            rung.shots += int(batch.shots @ reaches)
            (inside,) = ((batch.step > rung.after) & (batch.step <= rung.last) & (depths >= rung.depth)).nonzero()
            if len(inside):
                yield from rung.adding(u[inside], numbers[group[inside]])

    def counts(self) -> list[tuple[int, int, int]]:
        """By rung: the groups, shots and events of all starts."""
        return [
            (sum(sums.groups for sums in each), sum(sums.shots for sums in each), sum(sums.events for sums in each))
            for each in zip(*self.starts, strict=True)
        ]


class _Judged(NamedTuple):
    sums: RungSums
    point: Checkpoint
    evidence: Evidence


class Balanced(Comparison):
    """Passes where every start meets the paper's inequality, no guard objects, and no deeper rung is off target.

    Args:
        survey: The readings, if the run takes any.
        current: The test of the current, if the run has several starts.

    Attributes:
        points: By rung, the checkpoint of the start that is furthest from passing. None unless every start is judged.
    """

    def __init__(self, sums: BalanceSums, survey: Survey | None, current: LevelCurrent | None) -> None:
        self._config, self._sums, self._survey, self._current = sums.config, sums, survey, current
        # By start and rung. None is a rung that has too little to be judged.
        self._table = [[self._assess(rung) for rung in rungs] for rungs in sums.starts]
        columns = list(zip(*self._table, strict=True))
        self._worst = [_worst(column) for column in columns]
        self.points = [each and each.point for each in self._worst]
        self.fails = np.zeros(len(columns), bool)
        is_allowed = ~from_there_on(np.array([self._may_contradict(rung) for rung in range(len(columns))]))
        self.passes = np.array(
            [allowed and all(map(self._passes, column)) for allowed, column in zip(is_allowed, columns, strict=True)]
        )
        self.latest = None
        if any(self.points):
            self.latest = len(columns) - 1 if survey is None or current is None else survey.counts.shown
        self.is_ready = any(self.points) and (current is None or self.points[-1] is not None)

    def step(self, rung: int) -> Step:
        steps = [
            self._step_of([each and each.point for each in judged], rungs[-1].shots)
            for judged, rungs in zip(self._table, self._sums.starts, strict=True)
        ]
        step = max(steps, key=lambda each: (each.advice == Advice.DEEPER, each.out_of_depth, each.advice is None))
        if (current := self._current) is None:
            return step
        if step.advice == Advice.DEEPER and not current.scale and not current.is_too_shallow_to_tell():
            return current.step_while_blind()
        start = int(np.argmax([(judged[-1] and judged[-1].point.outer_radius) or 0.0 for judged in self._table]))
        # Starts that still differ are still relaxing, however level each may seem.
        if step.advice is None and current.is_changing(rung):
            return Step(Advice.DEEPER, start)
        return step._replace(start=start)

    def guard(self, deciding_rung: int | None) -> tuple[Checkpoint | None, tuple[RunWarning, ...]]:
        """Show the guards this checkpoint, once. Returns the checkpoint that a status gives, and their warnings."""
        judged = [each for each in self._worst if each is not None]
        if not judged:
            return None, ()
        shown = (None if deciding_rung is None else self._worst[deciding_rung]) or judged[-1]
        # The rung with the most events tells soonest whether the sampler exchanges energy.
        widest = max(judged, key=lambda each: each.point.window).evidence._replace(passes=deciding_rung is not None)
        self._sums.exchange.observe(widest)
        return shown.point, (*self._rung_warnings(shown), *warnings_of([self._sums.exchange], widest))

    def forecast(self, start: int, warnings: Sequence[RunWarning]) -> Forecast | None:
        if (point := self.points[-1]) is None:
            return None
        return balance_forecast(self._config, point, warnings, "shots", self._sums.starts[start][-1].shots)

    def _assess(self, sums: RungSums) -> _Judged | None:
        config, (events, groups, _) = self._config, self._sums.place
        if min(sums.active, 2 * sums.effective_groups) < config.min_batches or sums.events < config.min_scale_events:
            return None
        estimate, square, error = sums.estimate(events, groups, config.calibrated_covariance)
        point = assess(config, estimate)
        evidence = Evidence(events, point.passed, point, estimate.window_covariance[0][0], square, error)
        return _Judged(sums, point, evidence)

    def _may_contradict(self, rung: int) -> bool:
        """Whether some start is outside the tolerance here, or has many events in too few groups to be judged."""
        return any(
            is_outside(self._config, each.point)
            if (each := judged[rung])
            else rungs[rung].events >= self._config.min_scale_events
            for judged, rungs in zip(self._table, self._sums.starts, strict=True)
        )

    def _passes(self, judged: _Judged | None) -> bool:
        return judged is not None and judged.point.passed and not holds_stop(self._config, self._rung_warnings(judged))

    def _rung_warnings(self, judged: _Judged) -> tuple[RunWarning, ...]:
        guards = (VarianceGuard(), RungWildGuard(self._config, judged.sums.magnitudes, judged.sums.extremes))
        return warnings_of(guards, judged.evidence)

    def _step_of(self, points: Sequence[Checkpoint | None], shots: int) -> Step:
        """For one start, from its checkpoints by rung and the shots that reach the deepest."""
        config = self._config
        *_, earlier, previous, deepest = None, None, None, *points
        if deepest is None or not deepest.inner_radius or deepest.inner_radius <= config.tolerance / 2:
            return Step(Advice.MORE_SHOTS)
        outside, has_time = is_outside(config, deepest), has_had_time(config, deepest.window, shots)
        level = earlier is not None and deepest.inner_radius >= SETTLED * (earlier.outer_radius or math.inf)
        is_cooling = any(
            before is not None and is_nearer(deepest, before) for before in (previous, None if level else earlier)
        )
        if earlier is not None and level and not is_cooling and has_time:
            floor = _floor_warning(earlier, deepest)
            if outside:
                return Step(None, warnings=(floor, self._off_target_warning(deepest)), is_final=True)
            return Step(Advice.MORE_SHOTS, warnings=(floor,))

        out_of_depth = config.max_depth is not None and self._sums.place[2] > config.max_depth
        # Short shots may still be relaxing, so they are off target only at the last depth, or when centred on -C.
        warnings: tuple[RunWarning, ...] = ()
        if outside and out_of_depth and (is_cooling or not (level or has_time)):
            warnings = (still_relaxing_warning(deepest.step or 0),)
        elif outside and (out_of_depth or level):
            warning = self._off_target_warning(deepest)
            warnings = (warning,) if out_of_depth or "sign_flipped" in warning.values else ()
        if out_of_depth:
            return Step(Advice.MORE_SHOTS, warnings=warnings, out_of_depth=outside)
        return Step(Advice.DEEPER, warnings=warnings)

    def _off_target_warning(self, point: Checkpoint) -> RunWarning:
        survey = self._survey
        if survey is None or "temperature" not in survey.meters:
            return off_target_warning(self._config, point, None)
        return off_target_warning(self._config, point, lambda: survey["temperature"].pooled(survey.counts.deepest))


def still_relaxing_warning(depth: int) -> RunWarning:
    message = f"at a depth of {depth:,} the sampler may still be on its way to equilibrium; raise --max-depth"
    return RunWarning(WarningCode.STILL_RELAXING, message)


def _floor_warning(earlier: Checkpoint, deepest: Checkpoint) -> RunWarning:
    message = (
        f"the distance is {earlier.distance:.3g} at a depth of {earlier.step:,} and {deepest.distance:.3g} at "
        f"{deepest.step:,}, so more depth does not help: the sampler has a floor, from noise or a wrong β, or it "
        "relaxes far more slowly than these shots can show"
    )
    return RunWarning(WarningCode.FLOOR, message, values={"floor": deepest.distance or 0.0})


def _worst(column: Sequence[_Judged | None]) -> _Judged | None:
    """Of one rung's starts, the one that is furthest from passing. None unless every start is judged."""
    judged = [each for each in column if each is not None]
    if len(judged) < len(column):
        return None
    return max(judged, key=lambda each: np.inf if each.point.outer_radius is None else each.point.outer_radius)


def _matrix(covariance: NDArray[np.float64]) -> Matrix:
    (xx, xy, _), (_, yy, _), _ = covariance.tolist()
    return (max(xx, 0.0), xy), (xy, max(yy, 0.0))
