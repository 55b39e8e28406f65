"""The stopping rule for one long trajectory: Algorithm 1 of the paper, exact and incremental."""

import math
import weakref
from collections.abc import Callable
from itertools import islice, takewhile
from typing import Any

from monitor_service.model.batches import EventBatch
from monitor_service.model.config import RunConfig
from monitor_service.model.position import ChainPosition
from monitor_service.model.verdict import (
    Checkpoint,
    Forecast,
    LabelReading,
    Reason,
    RunWarning,
    Temperature,
    WarningCode,
)
from monitor_service.rule.base import Rule, standing_warnings
from monitor_service.rule.chain.batch_scores import BatchScores
from monitor_service.rule.chain.places import ChainHistory
from monitor_service.rule.chain.screen import screening
from monitor_service.rule.chain.windows import Cadence, Place, budget_end, measuring, spans_at
from monitor_service.rule.forecast import balance_forecast, forecast_from
from monitor_service.rule.guards import Evidence, holds_stop, warnings_of
from monitor_service.rule.guards.exchange import ExchangeGuard
from monitor_service.rule.guards.labels import LabelGuard
from monitor_service.rule.guards.repeats import RepeatGuard
from monitor_service.rule.guards.target import OffTargetGuard, too_far_warning
from monitor_service.rule.guards.variance import VarianceGuard
from monitor_service.rule.guards.wild import ChainWildGuard
from monitor_service.rule.moments import Moments, Record, WindowSums
from monitor_service.rule.readings.thermometer import Scores, Thermometer, temperature_of
from monitor_service.rule.work import Work

_PLACES = 256
_BALANCE_ONLY = frozenset(
    {
        WarningCode.OFF_TARGET,
        WarningCode.REDUCED_SUBSPACE,
        WarningCode.EIGENVALUE_FLOOR,
        WarningCode.DISPLACED_WITHOUT_VARIANCE,
        WarningCode.EXCHANGE_UNCONFIRMED,
    }
)


class ChainRule(Rule):
    """Takes a chain's events in batches of any size, and says whether to stop. Not for use from two threads at once.

    Args:
        config: The run's configuration.
        scheduled: With False the cadence and the budgets are off, and only `evaluate` makes a checkpoint.

    >>> import numpy as np
    >>> rule = ChainRule(RunConfig(beta=1, sigma_e=1, tolerance=0.1))
    >>> rule.push(EventBatch(np.random.default_rng(0).normal(-0.5, 1, 20_000))).converged
    True
    """

    def __init__(self, config: RunConfig, *, scheduled: bool = True) -> None:
        super().__init__(config, "chain", scheduled)
        self._cadence = Cadence(config)
        self._record = Record()
        self._sums = WindowSums(self._record)
        self._history: ChainHistory = ChainHistory(config, self._record)
        self._exchange = ExchangeGuard(config)
        thermometer = Thermometer.of(config)
        self._readings = None if thermometer is None else BatchScores(config, thermometer, self._record)
        self._target = OffTargetGuard(config, _WeakCall(self, ChainRule._temperature), one_look=not scheduled)
        self._guards = (
            VarianceGuard(),
            RepeatGuard(self._record, _WeakCall(self, ChainRule._both_windows)),
            ChainWildGuard(self._record, config, _WeakCall(self, ChainRule._scale_window)),
            self._target,
            self._exchange,
            LabelGuard(config, self._tally),
        )
        # Of the latest checkpoint. The windows are that of the mean, and that of Λ.
        self._evidence: Evidence
        self._windows: tuple[Moments, Moments]
        self._scores: Scores | None = None
        self._found: dict[str, Any] | None = {}

    def _taking(self, batch: EventBatch, first: int) -> Work[None]:
        self._record.extend(batch.omega - self.config.target_center)
        if self._readings is not None and batch.label is not None:
            self._readings.add_labels(batch.label)
        if not self._scheduled:
            return
        places = self._cadence.places(batch, first)
        if (end := budget_end(self.config, batch, first)) is not None:
            places = takewhile(lambda place: place <= end, places)
        while not self._stop and (some := list(islice(places, _PLACES))):
            yield from self._checking(some)
        if end is not None:
            self._exhaust("max_events" if end.events == self.config.max_events else "max_steps")

    def _checking_end(self) -> Work[None]:
        assert isinstance(self.position, ChainPosition)
        return self._checking([Place(self.position.events, self.position.last_step)])

    def _checking(self, candidates: list[Place]) -> Work[None]:
        """Make the checkpoints that matter at these places, until one stops the run."""
        config, sums, history = self.config, self._sums, self._history
        places, layouts = [], []
        for place in candidates:
            if (layout := spans_at(config, place.events)) is not None:
                places.append(place)
                layouts.append(layout)
        while places:
            needed = yield from screening(config, sums, self._exchange, layouts)
            for place, layout, is_needed in zip(places, layouts, needed, strict=False):
                if not (is_needed or history.needs_whole(place)):
                    history.skip(*place)
                    continue
                measured = yield from measuring(config, sums, place, layout)
                history.add(measured.point)
                if is_needed:
                    yield from self._judging(*measured)
                if self._stop:
                    return
                yield
            del places[: len(needed)], layouts[: len(needed)]

    def _judging(self, point: Checkpoint, window: Moments, scale: Moments) -> Work[None]:
        config = self.config
        self._evidence, self._windows, self._found = _evidence(point, window, scale), (window, scale), None
        if self._goal.tests_temperature:
            scores = yield from self._scoring()
            self._evidence = self._evidence._replace(passes=scores is not None and bool(scores.place.is_within.all()))
        for guard in self._guards:
            guard.observe(self._evidence)
        passes = self._evidence.passes and not holds_stop(config, (yield from self._warning()))
        self._conclude(Reason.CONVERGED if passes else None, off_target=self._is_off_target())

    def _finding(self) -> Work[dict[str, Any]]:
        """Most checkpoints neither pass nor get reported, and skip this work."""
        if self._found is None:
            warnings = yield from self._warning()
            self._found = {
                "checkpoint": self._evidence.point,
                "warnings": warnings,
                "forecast": self._forecast(warnings),
                "temperature": self._temperature(),
            }
        return dict(self._found)

    def _warning(self) -> Work[tuple[RunWarning, ...]]:
        yield from self._scoring()
        for guard in self._guards:
            yield from guard.preparing(self._evidence)
        warnings = warnings_of(self._guards, self._evidence)
        if self._goal.tests_balance:
            return warnings
        # Warnings about Λ, or about the balance rule's own tolerance, say nothing of the temperature.
        kept = [warning for warning in warnings if warning.code not in _BALANCE_ONLY]
        if self._is_off_target():
            kept.append(too_far_warning(self.config, self._temperature()))
        if (scores := self._scores) is not None and scores.not_thermal.all():
            kept.append(scores.thermal_warning((0, 0)))
        return (*kept, *standing_warnings(self.config))

    def _is_off_target(self) -> bool:
        if self._goal.tests_balance or not self._target.standing:
            return self._target.standing
        scores = self._scores
        return scores is not None and bool((scores.place.is_below | scores.place.is_above).all())

    def _forecast(self, warnings: tuple[RunWarning, ...]) -> Forecast | None:
        point, size = self._evidence.point, self._evidence.events - self.config.burn_in
        assert point is not None
        if self._goal.tests_balance:
            return balance_forecast(self.config, point, warnings, "events", size)
        if self._is_off_target():
            return Forecast("events", on_course=False)
        if (scores := self._scores) is None or holds_stop(self.config, warnings):
            return None
        need = scores.place.need((0, 0))
        return forecast_from((max(float(need.least), 1), max(float(need.most), 1)), "events", size)

    def _both_windows(self) -> tuple[Moments, Moments]:
        return self._windows

    def _scale_window(self) -> Moments:
        return self._windows[1]

    def _scoring(self) -> Work[Scores | None]:
        """Bring the scores up to the latest checkpoint."""
        if self._readings is not None:
            self._scores = yield from self._readings.scoring(self._evidence.events)
        return self._scores

    def _temperature(self) -> Temperature | None:
        scores = self._scores
        return None if scores is None else temperature_of(scores.beta.item(), scores.low.item(), scores.high.item())

    def _reading_labels(self) -> Work[tuple[LabelReading, ...]]:
        point = (yield from self._finding()).get("checkpoint")
        if self._readings is None or point is None:
            return ()
        return (yield from self._readings.reading_labels(point.events, (point.step or point.events) / point.events))


class _WeakCall:
    """A rule's method, for its guards to call. It can be pickled, and does not keep the rule alive.

    With a cycle, a long record would stay in memory until the garbage collector next made a full pass.
    """

    def __init__(self, rule: ChainRule, method: Callable[[ChainRule], Any]) -> None:
        self._rule, self._method = weakref.ref(rule), method

    def __call__(self) -> Any:
        rule = self._rule()
        assert rule is not None
        return self._method(rule)

    def __reduce__(self) -> tuple[Any, ...]:
        return _WeakCall, (self._rule(), self._method)


def _evidence(point: Checkpoint, window: Moments, scale: Moments) -> Evidence:
    (first, third), ((variance, cross), _) = window.mean, window.covariance
    square, fourth = variance + first * first, cross + first * third
    # With no exchange of energy the events are independent, so this is the right error for telling that case apart.
    error = math.sqrt(max(fourth - square * square, 0) / point.window)
    return Evidence(point.events, point.passed, point, scale.covariance[0][0], square, error)
