"""From an ensemble's sums at one checkpoint to its readings, with the floors under their errors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values
from monitor_service.rule.readings.by_label import LabelScores
from monitor_service.rule.readings.curve import CurveMeans, CurveSums
from monitor_service.rule.readings.drift import Drift
from monitor_service.rule.readings.means import Means, UnitSums, every_start
from monitor_service.rule.readings.meter import Counts, Meter, Paired, Series, Summed, Window
from monitor_service.rule.readings.pairs import PairSums

# A window with few events or none has too small an error. So each error is at least that of this many more events.
UNSEEN_EVENTS = 2.0
# A measurement may have rare values that the record has not met yet, as two levels have when one is nearly empty. So
# each error is at least that of this many more groups, a whole span away.
UNSEEN_GROUPS = 1.5
_ROUNDING = 1e-12
#: The column of |ω|, which follows those of the meters.
FLUX = -1


class MeterSums(NamedTuple):
    """What one meter has asked for. The sums have a row for each start and rung, or are None if no start has any.

    Attributes:
        columns: Its place among the columns of `RecordSums.in_window`.
        first_values: By start, the measurement that the others are summed about, or NaN.
        extremes: The least and the greatest value that a group has measured, or None.
    """

    columns: slice
    so_far: UnitSums | None
    at_end: UnitSums | None
    first_values: Values
    extremes: tuple[float, float] | None


class RecordSums(NamedTuple):
    """A copy of the running sums, which later groups do not change.

    Attributes:
        in_window: With a row for each start and rung.
        counts: By start and rung: the events, and the groups that have one.
        curves: By start.
    """

    windows: Sequence[Window]
    in_window: UnitSums
    counts: NDArray[np.int64]
    by_meter: dict[str, MeterSums]
    curves: Sequence[CurveSums]
    has_every_step: bool
    pairs: PairSums | None
    shots: int


class Curves(NamedTuple):
    """What the relaxation curve is made from.

    Attributes:
        energy_origins: By start, the value that its energies are summed about.
        heat_of_event: The typical size of one event's heat.
        energy_span: How far apart the groups' energies have been seen to lie, or are known to be able to.
        has_every_step: Whether the groups have their energies after every step.
        paired: In a record with pairs, the sums of all starts side by side.
    """

    sums: Sequence[CurveSums]
    energy_origins: Values
    heat_of_event: float
    energy_span: float
    has_every_step: bool
    paired: CurveSums | None

    def means(self, starts: Sequence[int], columns: int) -> tuple[list[CurveMeans], Values]:
        """The means of one start or two, and the covariance between those of the first and of the second."""
        between = np.zeros((columns, columns))
        if self.paired is None:
            return [self.sums[start].means(columns) for start in starts], between
        value, covariance, groups, shots = self.paired.means(columns * len(self.sums))
        places = [slice(start, None, len(self.sums)) for start in starts]
        each = [CurveMeans(value[own], covariance[own, own], groups[own], shots[own]) for own in places]
        return each, covariance[places[0], places[1]] if len(starts) > 1 else between


class Survey:
    """Every reading of an ensemble at one checkpoint. Each is worked out when it is first asked for.

    Args:
        least_groups: A mean over fewer groups is not known. By default it is `min_batches`.

    Attributes:
        labels: By rung, the scores of each label. It is empty unless the run has labels and a temperature.
        drift: What the record shows of noise that changes from job to job.
    """

    def __init__(
        self,
        config: RunConfig,
        meters: Sequence[Meter],
        sums: RecordSums,
        labels: dict[int, LabelScores],
        drift: Drift,
        least_groups: int = 0,
    ) -> None:
        self.meters, self.labels, self.drift = {meter.name: meter for meter in meters}, labels, drift
        self._sums, self._least_groups = sums, least_groups or config.min_batches
        self._read: dict[str, Series] = {}
        self._shape = starts, rungs = sums.counts.shape[:2]
        self._in_window = in_window = Means(*(part.reshape(starts, rungs, -1) for part in sums.in_window.means()))
        groups, shots, _ = sums.in_window.sizes.T.astype(np.int64).reshape(3, starts, rungs)
        events, active = sums.counts.transpose(2, 0, 1)
        has_groups = in_window.units[..., 0] >= self._least_groups
        has_events = has_groups & (active >= self._least_groups) & (events >= config.min_scale_events)
        with np.errstate(all="ignore"):
            self._typical_size = np.nansum(in_window.value[..., FLUX] * shots) / max(events.sum(), 1)
            least_error = UNSEEN_EVENTS * self._typical_size / shots
        flux = in_window.value[..., FLUX] / np.array([window.steps for window in sums.windows])
        (readable,) = every_start(has_groups).nonzero()
        shown = int(readable[-1]) if len(readable) else None
        pairs = sums.pairs
        is_paired = np.zeros(rungs, bool) if pairs is None else pairs.cross["in_window", "current"].is_shared(rungs)
        self.counts = Counts(
            sums.windows, groups, shots, events, has_groups, has_events, flux, least_error, shown, is_paired
        )

    def __getitem__(self, name: str) -> Series:
        if name not in self._read:
            self._read[name] = self.meters[name].read(self._summed(self.meters[name]))
        return self._read[name]

    @cached_property
    def curves(self) -> Curves:
        sums, energy = self._sums, self._sums.by_meter["energy"]
        least, greatest = energy.extremes or (0.0, 0.0)
        origins, paired = np.nan_to_num(energy.first_values), None if sums.pairs is None else sums.pairs.curve
        return Curves(sums.curves, origins, self._typical_size, greatest - least, sums.has_every_step, paired)

    def _summed(self, meter: Meter) -> Summed:
        own, pairs = self._sums.by_meter[meter.name], self._sums.pairs
        at_end, deviation = self._means(own.at_end), np.zeros(self._shape)
        if own.extremes is not None:
            value, error, units = at_end.only(at_end.units >= self._least_groups)
            least, greatest = own.extremes
            with np.errstate(all="ignore"):
                unseen = UNSEEN_GROUPS * np.maximum((greatest - least) / units, meter.span / self._shots(own.at_end))
            unseen = np.maximum(unseen, _ROUNDING * max(abs(least), abs(greatest)))
            at_end = Means(value + own.first_values[:, None], np.hypot(error, unseen), units)
            # A schedule's noise is not averaged over its shots, so a shot's deviation is not known. The group's is
            # less, and so excuses no gap that a shot's would not.
            deviation = np.fmax(error * np.sqrt(units), 0)
        return Summed(
            counts=self.counts,
            in_window=self._in_window.at((..., own.columns)),
            so_far=self._means(own.so_far),
            at_end=at_end,
            is_measured=~np.isnan(own.first_values),
            deviation=deviation,
            paired=None if pairs is None or meter.name == "temperature" else self._paired(meter, pairs),
            drift=np.sqrt(2) * self.drift.sizes.get(meter.name, 0.0),
            unpaired_share=1.0 if pairs is None else 1 - pairs.shared_shots / self._sums.shots,
            series=self.__getitem__,
        )

    def _paired(self, meter: Meter, pairs: PairSums) -> Paired:
        name, own, (starts, rungs) = meter.name, self._sums.by_meter[meter.name], self._shape
        in_window, so_far, at_end = np.zeros((3, starts, starts, rungs))
        least_gap_error, lagged = np.zeros(rungs), None
        if (cross := pairs.cross.get(("in_window", name))) is not None:
            means = self._in_window.at((..., own.columns.start))
            in_window = cross.covariance(means, self._shots(self._sums.in_window))
        if (cross := pairs.cross.get(("so_far", name))) is not None:
            so_far = cross.covariance(self._means(own.so_far), self._shots(own.so_far))
        if (cross := pairs.cross.get(("at_end", name))) is not None:
            means = self._means(own.at_end)
            at_end = cross.covariance(means, self._shots(own.at_end))
            # A rare schedule may keep the starts a whole span apart in all of its shots.
            groups = means.units.min(axis=0, where=means.units > 0, initial=np.inf)
            least_gap_error = UNSEEN_GROUPS * meter.span / groups * cross.is_shared(rungs)
        if name == "current":
            lagged = pairs.lagged_gaps(self._sums.windows, self._least_groups, UNSEEN_EVENTS * self._typical_size)
        return Paired(in_window, so_far, at_end, least_gap_error, lagged)

    def _means(self, sums: UnitSums | None) -> Means:
        """By start and rung, of sums that have one column."""
        if sums is None:
            unknown = np.full(self._shape, np.nan)
            return Means(unknown, unknown, np.zeros(self._shape))
        return Means(*(part.reshape(self._shape) for part in sums.means()))

    def _shots(self, sums: UnitSums | None) -> Values:
        return np.zeros(self._shape) if sums is None else sums.sizes[:, 1].reshape(self._shape)
