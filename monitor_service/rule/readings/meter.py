"""The interface of a reading: a `Meter` says what to sum, and turns the sums into a `Series` at each checkpoint."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import GroupBatch
from monitor_service.model.config import DeclaredObservable, RunConfig
from monitor_service.model.rates import Values
from monitor_service.model.verdict import Interval
from monitor_service.rule.readings.margins import HINT_ERRORS, Need, errors_needed, need_of
from monitor_service.rule.readings.means import Flags, Means, any_start, each_two

# A limit that is a small share of a scale below this many deviations would take millions of shots to meet.
_LEAST_SCALE = 0.5
# Nothing says which jobs a mean is over, so drift is allowed for as if each mean were one job's.
_DRIFT_DEVIATIONS = 3.0


class Window(NamedTuple):
    """The steps of a rung: those after `after`, up to `last`, in the groups that are at least `depth` deep."""

    depth: int
    after: int
    last: int

    @property
    def steps(self) -> int:
        return self.last - self.after


class Counts(NamedTuple):
    """How much of the record each start has in each rung. The arrays are by start and rung.

    Attributes:
        has_groups: Whether there are `min_batches` groups.
        has_events: Whether that many groups have an event too, and there are `min_scale_events` events.
        flux: The sum of |ω| per step and shot.
        least_error: The least error of a sum of ω per shot. A window with few events would otherwise have too little.
        shown: The deepest rung in which every start has enough groups, or None.
        is_paired: By rung, whether some groups of different starts share a schedule.
    """

    windows: Sequence[Window]
    groups: NDArray[np.int64]
    shots: NDArray[np.int64]
    events: NDArray[np.int64]
    has_groups: Flags
    has_events: Flags
    flux: Values
    least_error: Values
    shown: int | None
    is_paired: Flags

    @property
    def deepest(self) -> int:
        return len(self.windows) - 1

    @property
    def steps(self) -> NDArray[np.int64]:
        return np.array([window.steps for window in self.windows])


class Paired(NamedTuple):
    """What a record with pairs adds to one meter's sums. Each covariance is by two starts and by rung.

    Attributes:
        in_window: The covariance of the first column of `Summed.in_window`. The next two are named likewise.
        least_gap_error: By rung, the least error of a gap in `Summed.at_end`.
        lagged_gaps: For the current, another measure of `Series.neighbour_gaps`, from the pairs that have two depths.
    """

    in_window: Values
    so_far: Values
    at_end: Values
    least_gap_error: Values
    lagged_gaps: Means | None


class Summed(NamedTuple):
    """The means over shots of what one meter asked for, by start and rung.

    Attributes:
        in_window: Of the sum of `of_events` over the rung's window. A last axis runs over the meter's columns.
        so_far: Of the sum of the first column over all steps up to the rung's depth, if the meter `accumulates`.
        at_end: Of `of_groups`, over the shots that end at the rung's depth. NaN with too few groups.
        is_measured: By start, whether `of_groups` gave values.
        deviation: The standard deviation of those values for one group, or 0.
        paired: None unless the record has pairs.
        drift: The standard deviation that drifting noise gives to the difference between two jobs, or 0.
        unpaired_share: The share of the shots that have no other start beside them, so that drift can open a gap.
        series: Gives another reading at this checkpoint, by its name.
    """

    counts: Counts
    in_window: Means
    so_far: Means
    at_end: Means
    is_measured: Flags
    deviation: Values
    paired: Paired | None
    drift: float
    unpaired_share: float
    series: Callable[[str], "Series"]


class Series:
    """One reading at a checkpoint.

    Args:
        means: By start and rung.
        scale: By rung, the size that differences are judged against. By default it is the range of the means up to
            that rung.
        target: The value that the reading should have, if there is one.
        covariance: Of the means, by two starts and by rung, if the record has pairs.

    Attributes:
        drift_allowance: The most that drifting noise can plausibly add to a change between two depths.
        gap_allowance: The most that it can add to a gap between two starts.
        limit: By rung, the difference that matters: `memory_tolerance` times the scale.
        deviation: By rung, the greatest standard deviation of a measured value for one group, or 0.
        has_scale: By rung, whether the scale says anything. A measured reading whose mean has moved by less than half
            of its deviation has none.
        is_compared: By start, whether its values can be set against those of other starts.
        is_measured: By start, whether its values come from the ends of the shots that have a rung's own depth.
    """

    def __init__(
        self,
        config: RunConfig,
        sums: Summed,
        means: Means,
        scale: Values | None = None,
        target: float | None = None,
        covariance: Values | None = None,
    ) -> None:
        self._covariance, self._paired = covariance, sums.paired
        self.drift_allowance = _DRIFT_DEVIATIONS * sums.drift
        self.gap_allowance = self.drift_allowance * sums.unpaired_share
        self.config, self.counts, self.means, self.target = config, sums.counts, means, target
        self.scale = range_so_far(means) if scale is None else scale
        self.limit = config.memory_tolerance * self.scale
        self.is_measured, self.deviation = sums.is_measured, sums.deviation.max(axis=0)
        self.has_scale: Flags = (self.scale > _LEAST_SCALE * self.deviation) | (not sums.is_measured.any())
        self.is_compared = sums.is_measured if sums.is_measured.any() else np.ones(len(means.value), bool)

    def margins(self, means: Means, limit: Values | float | None = None, *, sides: int = 1) -> Values:
        """What chance can add to these means of the reading, or to gaps between them."""
        limit = self.limit if limit is None else limit
        return means.error * errors_needed(self.config, means.units, means.error, limit, sides=sides)

    def gaps(self, starts: Flags | list[int] | slice = slice(None)) -> Means:
        """By rung, the distance between each two of some starts."""
        if self._covariance is None or self._paired is None:
            return self.means.at(starts).gaps()
        gaps = self.means.at(starts).gaps(self._covariance[starts][:, starts])
        return gaps._replace(error=np.maximum(gaps.error, self._paired.least_gap_error))

    @cached_property
    def ends(self) -> tuple[Values, Values, Values]:
        """By start and rung: the value, and the two ends of its interval."""
        margins = self.margins(self.means, sides=2)
        return self.means.value, self.means.value - margins, self.means.value + margins

    def at(self, start: int, rung: int) -> Any:
        """The reading as a status gives it, or None."""
        value, low, high = (part.item(start, rung) for part in self.ends)
        return None if math.isnan(value) else self._interval(value, low, high, start)

    def pooled(self, rung: int) -> Any:
        """The reading of all starts together, or None. Where the starts disagree, the interval spans theirs."""
        rung = self.first_known(rung)
        known = ~np.isnan(self.means.value[:, rung])
        return Interval(*self._pool(known, rung)) if known.any() else None

    def first_known(self, rung: int) -> int:
        """This rung, or if no shot was measured at its depth, the next at which one was."""
        (known,) = any_start(~np.isnan(self.means.value[:, rung:])).nonzero()
        return rung + int(known[0]) if len(known) else rung

    @cached_property
    def neighbour_gaps(self) -> Means:
        """By pair and by rung t: the distances among all starts' values at t and at t + 1."""
        both = Means(*(np.concatenate([part[:, :-1], part[:, 1:]]) for part in self.means))
        if self._covariance is None or self._paired is None:
            return both.gaps()
        starts = len(self._covariance)
        covariance = np.zeros((2 * starts, *both.value.shape))
        covariance[:starts, :starts] = self._covariance[..., :-1]
        covariance[starts:, starts:] = self._covariance[..., 1:]
        gaps, lagged = both.gaps(covariance), self._paired.lagged_gaps
        if lagged is None:
            return gaps
        first, second = each_two(2 * starts)
        is_sharper = ((first < starts) & (second >= starts))[:, None] & (lagged.error < gaps.error)
        return Means(*(np.where(is_sharper, *parts) for parts in zip(lagged, gaps, strict=True)))

    def own_changes(self, rung: int) -> Means:
        """By start, the distance between its values at this rung and at the one before."""
        first, second = each_two(2 * len(self.means.value))
        own = self.neighbour_gaps.at((second - first == len(self.means.value), rung - 1))
        return own if self._paired else own._replace(units=self.means.units[:, rung])

    def seems_level(self, rung: int) -> bool:
        """Whether all values at this rung and the one before are within twice the limit, errors aside."""
        if not (rung and self.scale[rung] > 0):
            return False
        return bool((self.neighbour_gaps.value[:, rung - 1] <= 2 * self.limit[rung]).all())

    @cached_property
    def against_target(self) -> "AgainstTarget":
        assert self.target is not None
        offset = self.means._replace(value=self.means.value - self.target)
        margin, limit = self.margins(offset), np.broadcast_to(self.limit, offset.value.shape)
        least, most = offset.value - margin, offset.value + margin
        return AgainstTarget(offset, margin, limit, (least > -limit) & (most < limit), most < -limit, least > limit)

    def _interval(self, value: float, low: float, high: float, start: int) -> Any:
        return Interval(value, low, high)

    def _pool(self, known: Flags, rung: int) -> tuple[float, float, float]:
        each, limit = self.means.at((known, rung)), self.limit[rung]
        covariance = None if self._covariance is None else self._covariance[known][:, known, rung]
        pooled = each.pooled(self.counts.shots[known, rung].astype(float), self.counts.is_paired[rung], covariance)
        margin, margins = self.margins(pooled, limit, sides=2), self.margins(each, limit, sides=2)
        low, high = pooled.value - margin, pooled.value + margin
        if ((gaps := self.gaps(known).at((..., rung))).value > self.margins(gaps, limit, sides=2)).any():
            low, high = (each.value - margins).min(), (each.value + margins).max()
        return float(pooled.value), float(low), float(high)


class AgainstTarget(NamedTuple):
    """Where a reading lies, by start and rung.

    Attributes:
        offset: The reading's distance from the target, in any units that `margin` and `limit` share.
        is_within: |offset| + margin < limit.
        is_below: offset + margin < -limit.
        is_above: offset - margin > limit.
    """

    offset: Means
    margin: Values
    limit: Values
    is_within: Flags
    is_below: Flags
    is_above: Flags

    def need(self, index: Any) -> Need:
        value, error, _ = self.offset.at(index)
        return need_of(value, error, self.margin[index], self.limit[index])


class Meter(ABC):
    """Takes one reading of a run. It holds no part of the record: `ReadingSums` does that for all meters.

    Attributes:
        name: The reading's name in a status, a chart and the metrics.
        description: What the reading is, as a noun phrase. It travels with the status.
        columns: How many numbers `of_events` gives for each event.
        accumulates: Whether `Summed.so_far` is wanted.
        span: How far apart the values of `of_groups` are known to be able to lie, or 0.
    """

    name: str
    description = ""
    columns = 0
    accumulates = False
    span = 0.0

    def __init__(self, config: RunConfig) -> None:
        self.config = config

    @classmethod
    def for_run(cls, config: RunConfig, observables: Sequence[str]) -> Sequence[Self]:
        """The meters of this kind that a run has, if its groups carry observables of these names."""
        return [cls(config)]

    def of_events(self, omega: Values) -> Values:
        """By event and column, the numbers to sum over each shot."""
        return np.empty((len(omega), 0))

    def of_groups(self, batch: GroupBatch) -> Values | None:
        """By group, what was measured at the end of its shots. The groups are all of one start."""
        return None

    @abstractmethod
    def read(self, sums: Summed) -> Series: ...


class ObservableMeter(Meter):
    """One of the observables that the groups carry. Its scale is the span that is declared, or else its range."""

    def __init__(self, config: RunConfig, name: str) -> None:
        super().__init__(config)
        declared = next((each for each in config.observables if each.name == name), DeclaredObservable(name))
        self.name, self.description, self.span = name, declared.description, declared.span or 0.0

    @classmethod
    def for_run(cls, config: RunConfig, observables: Sequence[str]) -> Sequence[Self]:
        return [cls(config, name) for name in observables]

    def of_groups(self, batch: GroupBatch) -> Values:
        return batch.observables[self.name]

    def read(self, sums: Summed) -> Series:
        scale = np.full(len(sums.counts.windows), self.span) if self.span else None
        return Series(self.config, sums, sums.at_end, scale, covariance=sums.paired and sums.paired.at_end)


def range_so_far(means: Means, origins: Sequence[float] = ()) -> Values:
    """By rung, the range of some starting values and of all means up to the rung.

    Each mean is taken `HINT_ERRORS` standard errors towards the others, so that noise cannot widen the range.
    """
    margin = HINT_ERRORS * means.error
    highest = np.fmax.accumulate(np.fmax.reduce(means.value - margin, initial=max(origins, default=-np.inf)))
    lowest = np.fmin.accumulate(np.fmin.reduce(means.value + margin, initial=min(origins, default=np.inf)))
    return np.asarray(np.maximum(highest - lowest, 0))
