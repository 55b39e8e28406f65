"""What a run that has met its goal must still do, if its owner has asked for a precision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor_service.model.config import RunConfig
from monitor_service.model.relaxation import NoFit, Relaxation
from monitor_service.model.verdict import Advice, RunWarning, WarningCode
from monitor_service.rule.forecast import forecast_from
from monitor_service.rule.goals.comparisons import Step
from monitor_service.rule.readings.margins import HINT_ERRORS
from monitor_service.rule.readings.meter import Series
from monitor_service.rule.readings.survey import Survey
from monitor_service.rule.relaxation import share_at

# A reading is taken at a depth where what is left of its start is under this share of the precision.
_MOST_MEMORY = 1 / 3
# Shots serve the fit best if the gap falls to the first share within them, and are too shallow above the second.
_BEST_SHARE, _MOST_SHARE = 0.005, 0.02


class Shortfall(NamedTuple):
    """A precision that is not met.

    Attributes:
        step: What would meet it. Its advice is None if nothing would.
        may_be_in_vain: Whether that is only a guess, so that it must not be followed for ever.
    """

    words: str
    step: Step
    may_be_in_vain: bool = False


class Precision:
    """The precisions that a run asks for, at a checkpoint whose goal is met at some rung.

    Attributes:
        rungs: For each reading that has a precision, the rung that it is to be read at.
        shortfalls: Those that are not met.
    """

    def __init__(self, survey: Survey | None, relaxation: Relaxation | None, rung: int, config: RunConfig) -> None:
        self._survey, self._relaxation, self._config = survey, relaxation, config
        self.rungs: dict[str, int] = {}
        self.shortfalls = [*self._of_readings(rung), *self._of_time()]

    @property
    def warning(self) -> RunWarning:
        words = "; ".join(each.words for each in self.shortfalls)
        return RunWarning(WarningCode.PRECISION_UNMET, f"the goal is met, but {words}")

    def _of_readings(self, first: int) -> Iterator[Shortfall]:
        for name, wanted in self._config.observable_precision:
            series = None if self._survey is None else self._survey[name]
            if series is None or series.pooled(first) is None:
                yield Shortfall(f"the record does not give {name!r}", Step(None))
                continue
            rungs = [rung for rung in range(first, len(series.limit)) if self._has_forgotten(series, rung, wanted)]
            if not rungs:
                words = f"{name!r} may depend on the start by more than its precision, ±{wanted:g}"
                yield Shortfall(words, Step(Advice.DEEPER), may_be_in_vain=True)
                continue
            widths = [_half_width(series, rung) for rung in rungs]
            self.rungs[name] = rungs[int(np.argmin(widths))]
            if (width := min(widths)) > wanted:
                depths = np.array([series.counts.windows[rung].depth for rung in rungs])
                # The steps that are still to be run, at each of those depths, up to a factor.
                costs = depths * (1 - (wanted / np.array(widths)) ** 2)
                rung = rungs[int(costs.argmin())]
                value, _, high = (part[:, rung] for part in series.ends)
                margins = np.where(series.is_compared, np.nan_to_num(high - value, nan=np.inf), 0)
                # Shots narrow a start's own interval, but not what a leak adds to the pooled one.
                has_floor = _half_width(series, rung) > margins.max() + wanted
                words = f"{name!r} is known to ±{width:.2g}, and ±{wanted:g} is asked for"
                yield Shortfall(words, Step(Advice.MORE_SHOTS, int(margins.argmax()), rung), has_floor)

    def _has_forgotten(self, series: Series, rung: int, wanted: float) -> bool:
        """Whether neither the starts' gap nor the fit shows a memory of the start that matters at this precision."""
        gap, error, _ = series.gaps(series.is_compared).at((..., rung))
        fit = self._relaxation and self._relaxation.fit
        depth = np.array([series.counts.windows[rung].depth], float)
        if fit and share_at(fit, depth, "value")[0] * series.scale[rung] > _MOST_MEMORY * wanted:
            return False
        margin = HINT_ERRORS * error
        return not ((gap - margin > 0) & (gap + margin > _MOST_MEMORY * wanted)).any()

    def _of_time(self) -> Iterator[Shortfall]:
        wanted, relaxation = self._config.relaxation_precision, self._relaxation
        if wanted is None:
            return
        if self._survey is None or relaxation is None or not relaxation.curve:
            yield Shortfall("the record shows no relaxation to fit", Step(None))
            return
        counts, names = self._survey.counts, self._config.start_names or ("",)
        starts, rung, growth = [names.index(name) for name in relaxation.starts], counts.deepest, None
        words = f"the relaxation has no fit ({relaxation.reason})"
        is_shallow = relaxation.reason == NoFit.TOO_SHALLOW
        if (fit := relaxation.fit) is not None:
            width = max(fit.time.high / fit.time.value - 1, 1 - fit.time.low / fit.time.value)
            if width <= wanted:
                return
            words = f"the relaxation time is known to ±{width:.0%}, and ±{100 * wanted:g}% is asked for"
            depths = [window.depth for window in counts.windows]
            rung = min(int(np.searchsorted(depths, fit.depth_at(_BEST_SHARE).value)), rung)
            is_shallow, growth = depths[-1] < fit.depth_at(_MOST_SHARE).value, (width / wanted) ** 2
        start = min(starts, key=lambda start: counts.shots[start, rung])
        # The interval narrows faster than the root of the shots while it is wide, as shapes of the tail drop out.
        forecast = growth and forecast_from((growth**0.5, 2 * growth), "shots", int(counts.shots[start, rung]))
        step = Step(Advice.DEEPER) if is_shallow else Step(Advice.MORE_SHOTS, start, rung, forecast=forecast or None)
        yield Shortfall(words, step, may_be_in_vain=fit is None)


def _half_width(series: Series, rung: int) -> float:
    """Of the pooled reading. It is infinite unless every start that has the reading has it at this rung."""
    pooled = series.pooled(rung)
    if pooled is None or np.isnan(series.means.value[series.is_compared, rung]).any():
        return np.inf
    return float(max(pooled.high - pooled.value, pooled.value - pooled.low))
