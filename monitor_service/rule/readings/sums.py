"""Running sums for every reading of an ensemble, in memory that does not grow with the record."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import GroupBatch
from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values
from monitor_service.model.verdict import LabelReading
from monitor_service.rule.readings.by_label import LabelScores, LabelSums
from monitor_service.rule.readings.curve import CurveSums, edges_of
from monitor_service.rule.readings.means import Flags, Means, UnitSums, every_start, summed_by
from monitor_service.rule.readings.meter import Counts, Meter, Series, Summed, Window
from monitor_service.rule.readings.thermometer import Thermometer

# The columns of this many events stay in the cache.
_CHUNK = 4096
# A window with few events or none has too small an error. So each error is at least that of this many more events.
UNSEEN_EVENTS = 2.0
# A measurement may have rare values that the record has not met yet, as two levels have when one is nearly empty. So
# each error is at least that of this many more groups, a whole span away.
UNSEEN_GROUPS = 1.5
_ROUNDING = 1e-12
# One column follows those of the meters: |ω|.
_FLUX = -1
#: The fields of `Summed` between `counts` and `series`.
_Parts = tuple[Means, Means, Means, Flags, Values]


class _StartSums:
    """One start's sums, with a row for each rung. Those that only some meters have are by the meter's name."""

    def __init__(self, columns: int) -> None:
        self.in_window = UnitSums(columns)
        self.so_far: dict[str, UnitSums] = {}
        self.at_end: dict[str, UnitSums] = {}
        #: Measurements are summed about the first, which keeps their digits.
        self.first_value: dict[str, float] = {}
        #: The events, and the groups that have one.
        self.counts = np.zeros((0, 2), np.int64)
        self.curve = CurveSums()

    def grow(self, rungs: int) -> None:
        for sums in (self.in_window, *self.so_far.values(), *self.at_end.values()):
            sums.grow(rungs)
        self.counts = np.pad(self.counts, ((0, rungs - len(self.counts)), (0, 0)))

    def add_dense(self, kept: dict[str, UnitSums], name: str, sizes: Values, totals: Values) -> None:
        """`sizes` and `totals` are by group and rung."""
        if name not in kept:
            kept[name] = UnitSums(1)
            kept[name].grow(len(self.counts))
        kept[name].add_sizes(sizes)
        kept[name].totals[..., 0] += np.column_stack([(totals * factor).sum(axis=0) for factor in (1, totals, sizes)])


class Curves(NamedTuple):
    """What the relaxation curve is made from.

    Attributes:
        energy_origins: By start, the value that its energies are summed about.
        heat_of_event: The typical size of one event's heat.
        energy_span: How far apart the groups' energies have been seen to lie, or are known to be able to.
        has_every_step: Whether the groups have their energies after every step.
    """

    sums: Sequence[CurveSums]
    energy_origins: Values
    heat_of_event: float
    energy_span: float
    has_every_step: bool


class Survey:
    """Every reading of an ensemble at one checkpoint. Each is worked out when it is first asked for.

    Attributes:
        labels: By rung, the scores of each label. It is empty unless the run has labels and a temperature.
    """

    def __init__(
        self,
        counts: Counts,
        meters: Sequence[Meter],
        parts: dict[str, _Parts],
        labels: dict[int, LabelScores],
        curves: Curves,
    ) -> None:
        self.counts, self.labels, self.curves = counts, labels, curves
        self.meters = {meter.name: meter for meter in meters}
        self._parts = parts
        self._read: dict[str, Series] = {}

    def __getitem__(self, name: str) -> Series:
        if name not in self._read:
            self._read[name] = self.meters[name].read(Summed(self.counts, *self._parts[name], self.__getitem__))
        return self._read[name]


class ReadingSums:
    def __init__(self, config: RunConfig, meters: Sequence[Meter]) -> None:
        self._config, self._meters = config, meters
        edges = [0, *accumulate(meter.columns for meter in meters)]
        self._columns = {meter.name: slice(*ends) for meter, ends in zip(meters, pairwise(edges), strict=True)}
        self._width = edges[-1] + 1
        self._starts = [_StartSums(self._width) for _ in config.starts or (None,)]
        self._windows: Sequence[Window] = ()
        self._edges, self._edge_rungs = edges_of(())
        self._has_every_step = False
        self._thermometer = next((meter for meter in meters if isinstance(meter, Thermometer)), None)
        self._label_columns = [self._columns["current"].start]
        if self._thermometer is not None:
            first = self._columns[self._thermometer.name].start
            self._label_columns[:0] = range(first, first + len(self._thermometer.trials))
        #: By the meter's name, the least and the greatest value that a group has measured.
        self._extremes: dict[str, tuple[float, float]] = {}
        #: By rung, what the labels read while it was the deepest. Rungs that never were are missing.
        self._earlier_labels: dict[int, LabelScores] = {}
        # By rung: the deepest, and the one before it for as long as the deepest has too few groups.
        self._by_label: dict[int, LabelSums] = {}

    def add(self, start: int, batch: GroupBatch, windows: Sequence[Window]) -> None:
        """Add groups of one start. `windows` are those of every rung that the record has reached."""
        if len(windows) > len(self._windows):
            self._earlier_labels = self._label_scores()
            self._windows = tuple(windows)
            self._edges, self._edge_rungs = edges_of(windows)
            kept = dict(list(self._by_label.items())[-1:])
            self._by_label = kept | {len(windows) - 1: LabelSums(self._config, self._thermometer)}
            for sums in self._starts:
                sums.grow(len(windows))
        measured = {meter.name: values for meter in self._meters if (values := meter.of_groups(batch)) is not None}
        by_step = _energy_by_step(batch)
        self._has_every_step = by_step is not None
        for name, values in (measured if by_step is None else measured | {"energy": by_step.energies}).items():
            least, greatest = self._extremes.get(name, (np.inf, -np.inf))
            self._extremes[name] = min(least, float(values.min())), max(greatest, float(values.max()))
        ends, first = batch.size.cumsum(), 0
        while windows and first < len(batch):
            before = int(ends[first] - batch.size[first])
            end = min(max(int(ends.searchsorted(before + _CHUNK, side="right")), first + 1), first + _CHUNK)
            groups, events = slice(first, end), slice(before, int(ends[end - 1]))
            self._add_chunk(self._starts[start], batch, measured, by_step, groups, events)
            first = end

    def survey(self) -> Survey:
        config, starts = self._config, self._starts
        in_window = _by_start([sums.in_window.means() for sums in starts])
        groups, shots, _ = np.array([sums.in_window.sizes for sums in starts], np.int64).transpose(2, 0, 1)
        events, active = np.array([sums.counts for sums in starts]).transpose(2, 0, 1)
        has_groups = in_window.units[..., 0] >= config.min_batches
        has_events = has_groups & (active >= config.min_batches) & (events >= config.min_scale_events)
        with np.errstate(all="ignore"):
            typical_size = np.nansum(in_window.value[..., _FLUX] * shots) / max(events.sum(), 1)
            least_error = UNSEEN_EVENTS * typical_size / shots
        flux = in_window.value[..., _FLUX] / np.array([window.steps for window in self._windows])
        (readable,) = every_start(has_groups).nonzero()
        shown = int(readable[-1]) if len(readable) else None
        counts = Counts(self._windows, groups, shots, events, has_groups, has_events, flux, least_error, shown)

        unknown = np.full(shots.shape, np.nan)
        nothing, parts = Means(unknown, unknown, np.zeros(shots.shape)), {}

        def means_of(each: list[UnitSums | None]) -> Means:
            if not any(each):
                return nothing
            return _by_start([sums.means().at((..., 0)) if sums else nothing.at(0) for sums in each])

        for meter in self._meters:
            name, so_far = meter.name, means_of([sums.so_far.get(meter.name) for sums in starts])
            first_values = np.array([sums.first_value.get(name) for sums in starts], float)
            at_end, deviation = nothing, np.zeros(shots.shape)
            if name in self._extremes:
                each = [sums.at_end.get(name) for sums in starts]
                ended = np.array([sums.sizes[:, 1] if sums else deviation[0] for sums in each])
                value, error, units = (at_end := means_of(each)).only(at_end.units >= config.min_batches)
                least, greatest = self._extremes[name]
                with np.errstate(all="ignore"):
                    unseen = UNSEEN_GROUPS * np.maximum((greatest - least) / units, meter.span / ended)
                unseen = np.maximum(unseen, _ROUNDING * max(abs(least), abs(greatest)))
                at_end = Means(value + first_values[:, None], np.hypot(error, unseen), units)
                deviation = np.nan_to_num(error * np.sqrt(ended))
            parts[name] = in_window.at((..., self._columns[name])), so_far, at_end, ~np.isnan(first_values), deviation
        least, greatest = self._extremes.get("energy", (0.0, 0.0))
        origins = np.array([sums.first_value.get("energy", 0.0) for sums in starts])
        curves = Curves([sums.curve for sums in starts], origins, typical_size, greatest - least, self._has_every_step)
        return Survey(counts, self._meters, parts, self._label_scores(), curves)

    def _label_scores(self) -> dict[int, LabelScores]:
        deepest = len(self._windows) - 1
        scores = self._by_label[deepest].scores(self._windows[deepest].steps) if self._windows else None
        return self._earlier_labels if scores is None else self._earlier_labels | {deepest: scores}

    def label_readings(self) -> tuple[LabelReading, ...]:
        for rung, sums in reversed(self._by_label.items()):
            if readings := sums.readings(self._windows[rung].steps):
                return readings
        return ()

    def _add_chunk(
        self,
        sums: _StartSums,
        batch: GroupBatch,
        measured: dict[str, Values],
        by_step: "_EnergyByStep | None",
        groups: slice,
        events: slice,
    ) -> None:
        depth, shots, rungs = batch.depth[groups], batch.shots[groups].astype(float), len(self._windows)
        depths = np.array([window.depth for window in self._windows])
        sizes = shots[:, None] * (depth[:, None] >= depths)
        sums.in_window.add_sizes(sizes)
        ending = shots[:, None] * (depth[:, None] == depths)
        for name, values in measured.items():
            first_value = sums.first_value.setdefault(name, float(values[groups][0]))
            if name == "energy" and by_step is not None:
                sums.add_dense(sums.at_end, name, sizes, sizes * (by_step.at(groups, depths) - first_value))
            else:
                sums.add_dense(sums.at_end, name, ending, ending * (values[groups] - first_value)[:, None])

        group = np.arange(len(depth)).repeat(batch.size[groups])
        rung = np.searchsorted([window.last for window in self._windows], batch.step[events])
        # A group counts in the rungs that it reaches the end of.
        (kept,) = (depth[group] >= np.append(depths, np.inf)[rung]).nonzero()
        group, rung, steps = group[kept], rung[kept], batch.step[events][kept]
        columns = self._of_events(batch.omega[events][kept])
        # An event that stands for many counts as many.
        copies = None
        if batch.weight is not None:
            columns *= batch.weight[events][kept, None]
            copies = np.rint(batch.weight[events][kept].clip(0))

        is_used = np.zeros(sizes.size, bool)
        is_used[cell := group * rungs + rung] = True
        (cells,) = is_used.nonzero()
        totals = summed_by((is_used.cumsum() - 1)[cell], len(cells), columns)
        sums.in_window.add_totals(cells % rungs, shots[cells // rungs], totals)
        sums.counts += np.column_stack(
            [np.bincount(rung, copies, rungs).astype(np.int64), np.bincount(cells % rungs, minlength=rungs)]
        )
        for meter in self._meters:
            if meter.accumulates:
                by_rung = np.zeros(sizes.shape)
                by_rung.ravel()[cells] = totals[:, self._columns[meter.name].start]
                sums.add_dense(sums.so_far, meter.name, sizes, by_rung.cumsum(axis=1) * (sizes > 0))

        edges = self._edges
        curve_totals, curve_shots = np.zeros((2, len(depth), len(edges), 2))
        heat, cell = columns[:, self._columns["energy"].start], group * len(edges) + edges.searchsorted(steps)
        curve_totals[..., 0] = np.bincount(cell, heat, len(depth) * len(edges)).reshape(len(depth), -1)
        curve_shots[..., 0] = sizes[:, self._edge_rungs]
        if "energy" in measured:
            energies = measured["energy"][groups, None] if by_step is None else by_step.at(groups, edges)
            is_known = depth[:, None] == edges if by_step is None else depth[:, None] >= edges
            curve_shots[..., 1] = shots[:, None] * is_known
            curve_totals[..., 1] = curve_shots[..., 1] * (energies - sums.first_value["energy"])
        sums.curve = sums.curve.plus(curve_totals.reshape(len(depth), -1), curve_shots.reshape(len(depth), -1))

        deepest = rungs - 1
        self._by_label[deepest].add_units(shots[sizes[:, deepest] > 0])
        if batch.label is not None:
            (inside,) = (rung == deepest).nonzero()
            labels = batch.label[events][kept[inside]]
            self._by_label[deepest].add(labels, group[inside], shots, columns[inside][:, self._label_columns])

    def _of_events(self, omega: Values) -> Values:
        columns = np.empty((len(omega), self._width))
        for meter in self._meters:
            columns[:, self._columns[meter.name]] = meter.of_events(omega)
        columns[:, _FLUX] = np.abs(omega)
        return columns


class _EnergyByStep(NamedTuple):
    """The groups' energies after every step, end to end, with the place and the length of each group's row."""

    energies: Values
    first: NDArray[np.int64]
    depth: NDArray[np.int64]

    def at(self, groups: slice, steps: NDArray[np.int64]) -> Values:
        """By group and step. Beyond a group's depth it is the group's last energy."""
        return self.energies[self.first[groups, None] + np.minimum(steps, self.depth[groups, None]) - 1]


def _energy_by_step(batch: GroupBatch) -> _EnergyByStep | None:
    energies = batch.energy_by_step
    return None if energies is None else _EnergyByStep(energies, batch.depth.cumsum() - batch.depth, batch.depth)


def _by_start(each: list[Means]) -> Means:
    return Means(*map(np.array, zip(*each, strict=True)))
