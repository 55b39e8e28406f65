"""Running sums for every reading of an ensemble, in memory that does not grow with the record."""

from collections.abc import Iterator, Sequence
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
from monitor_service.rule.readings.drift import Stretches, drift_of
from monitor_service.rule.readings.means import UnitSums, summed_by
from monitor_service.rule.readings.meter import Meter, Window
from monitor_service.rule.readings.pairs import PairSums, Places, Totals
from monitor_service.rule.readings.survey import FLUX, MeterSums, RecordSums, Survey
from monitor_service.rule.readings.thermometer import Thermometer
from monitor_service.rule.work import Work

# The columns of this many events stay in the cache.
_CHUNK = 4096
# The groups of this many pairs are held side by side.
_PAIRS_AT_ONCE = 512


class _Chunk(NamedTuple):
    """What some groups of one start have given to its sums.

    Attributes:
        by_rung: By the name of a field of `Summed` and of a meter.
        labelled: For each event in the deepest rung: its label, its group's place, and its columns for `LabelSums`.
    """

    by_rung: dict[tuple[str, str], Totals]
    curve: Totals
    labelled: tuple[Places, Places, Values]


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
        #: By the rung at which the groups end.
        self.stretches: dict[int, Stretches] = {}

    def grow(self, rungs: int) -> None:
        for sums in (self.in_window, *self.so_far.values(), *self.at_end.values()):
            sums.grow(rungs)
        self.counts = np.pad(self.counts, ((0, rungs - len(self.counts)), (0, 0)))

    def add_dense(self, kept: dict[str, UnitSums], name: str, sizes: Values, totals: Values) -> None:
        """`sizes` and `totals` are by group and rung."""
        if name not in kept:
            kept[name] = UnitSums(1, len(self.counts))
        kept[name].add_sizes(sizes)
        kept[name].totals[..., 0] += np.array([totals, totals * totals, totals * sizes]).sum(axis=1).T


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
        self._pairs: PairSums | None = None
        self._shots = 0
        # The readings that are watched for drift. The temperature says nothing that the current does not.
        self._watched = [meter.name for meter in meters if meter is not self._thermometer]

    def adding(self, batch: GroupBatch, starts: Places, pairs: Places | None, windows: Sequence[Window]) -> Work[None]:
        """Add whole pairs, or groups that have none. `windows` are those of every rung that the record has reached."""
        self._reach(windows)
        self._shots += int(batch.shots.sum())
        if not windows or (pairs is None and self._pairs is None):
            for _, adding in self._chunks(batch, starts):
                chunk = yield from adding
                self._add_labels(chunk.labelled, chunk.by_rung["in_window", "current"].shots[:, -1])
            return
        pairs = np.arange(len(batch)) if pairs is None else pairs
        for first, end in pairwise([*pairs.searchsorted(range(0, pairs[-1] + 1, _PAIRS_AT_ONCE)), len(batch)]):
            yield from self._adding_pairs(batch[first:end], starts[first:end], pairs[first:end] - pairs[first])

    def _adding_pairs(self, batch: GroupBatch, starts: Places, pairs: Places) -> Work[None]:
        self._pairs = self._pairs or PairSums([sums.curve for sums in self._starts])
        by_rung: dict[tuple[str, str], Totals] = {}
        curve, labelled = Totals(*np.zeros((2, len(batch), 2 * len(self._edges)))), []
        for groups, adding in self._chunks(batch, starts):
            chunk = yield from adding
            for key, each in chunk.by_rung.items():
                whole = by_rung.setdefault(key, Totals(*np.zeros((2, len(batch), len(self._windows)))))
                whole.shots[groups], whole.totals[groups] = each
            curve.shots[groups], curve.totals[groups] = chunk.curve
            labels, group, columns = chunk.labelled
            labelled.append((labels, pairs[groups[group]], columns))
        self._pairs.add(batch, starts, pairs, by_rung, curve, self._windows)
        yield
        # The labels are read from all starts together, so their unit is the pair.
        labels, units, columns = map(np.concatenate, zip(*labelled, strict=True))
        shots = np.bincount(pairs, by_rung["in_window", "current"].shots[:, -1]).astype(float)
        self._add_labels((labels, units, columns), shots)

    def _add_labels(self, labelled: tuple[Places, Places, Values], shots: Values) -> None:
        """`shots` is by unit, in the deepest rung."""
        sums, (labels, units, columns) = self._by_label[len(self._windows) - 1], labelled
        sums.add_units(shots[shots > 0])
        sums.add(labels, units, shots, columns)

    def _reach(self, windows: Sequence[Window]) -> None:
        if len(windows) > len(self._windows):
            self._earlier_labels = self._label_scores()
            self._windows = tuple(windows)
            self._edges, self._edge_rungs = edges_of(windows)
            kept = dict(list(self._by_label.items())[-1:])
            self._by_label = kept | {len(windows) - 1: LabelSums(self._config, self._thermometer)}
            for sums in self._starts:
                sums.grow(len(windows))

    def _chunks(self, batch: GroupBatch, starts: Places) -> Iterator[tuple[Places, Work[_Chunk]]]:
        """For each chunk: the places of its groups, and the work that adds them to their own start's sums."""
        for start, sums in enumerate(self._starts):
            if (chosen := starts == start).any():
                (places,) = chosen.nonzero()
                for groups, adding in self._chunks_of_start(sums, batch if chosen.all() else batch.where(chosen)):
                    yield places[groups], adding

    def _chunks_of_start(self, sums: _StartSums, batch: GroupBatch) -> Iterator[tuple[slice, Work[_Chunk]]]:
        measured = {meter.name: values for meter in self._meters if (values := meter.of_groups(batch)) is not None}
        by_step = _energy_by_step(batch)
        self._has_every_step = by_step is not None
        for name, values in (measured if by_step is None else measured | {"energy": by_step.energies}).items():
            least, greatest = self._extremes.get(name, (np.inf, -np.inf))
            self._extremes[name] = min(least, float(values.min())), max(greatest, float(values.max()))
        ends, first = batch.size.cumsum(), 0
        while self._windows and first < len(batch):
            before = int(ends[first] - batch.size[first])
            end = min(max(int(ends.searchsorted(before + _CHUNK, side="right")), first + 1), first + _CHUNK)
            groups, events = slice(first, end), slice(before, int(ends[end - 1]))
            yield groups, self._adding_chunk(sums, batch, measured, by_step, groups, events)
            first = end

    def survey(self, least_groups: int = 0) -> Survey:
        """A mean over fewer than `least_groups` groups, by default `min_batches`, is not known."""
        starts, rungs = self._starts, len(self._windows)
        by_meter = {
            meter.name: MeterSums(
                self._columns[meter.name],
                _joined([sums.so_far.get(meter.name) for sums in starts], rungs),
                _joined([sums.at_end.get(meter.name) for sums in starts], rungs),
                np.array([sums.first_value.get(meter.name) for sums in starts], float),
                self._extremes.get(meter.name),
            )
            for meter in self._meters
        }
        record = RecordSums(
            windows=self._windows,
            in_window=UnitSums.joined([sums.in_window for sums in starts]),
            counts=np.array([sums.counts for sums in starts]),
            by_meter=by_meter,
            curves=[sums.curve for sums in starts],
            has_every_step=self._has_every_step,
            pairs=None if self._pairs is None else self._pairs.copy(),
            shots=self._shots,
        )
        drift = drift_of(self._watched, [cell for sums in starts for cell in sums.stretches.values()])
        return Survey(self._config, self._meters, record, self._label_scores(), drift, least_groups)

    def _label_scores(self) -> dict[int, LabelScores]:
        deepest = len(self._windows) - 1
        scores = self._by_label[deepest].scores(self._windows[deepest].steps) if self._windows else None
        return self._earlier_labels if scores is None else self._earlier_labels | {deepest: scores}

    def label_readings(self) -> tuple[LabelReading, ...]:
        for rung, sums in reversed(self._by_label.items()):
            if readings := sums.readings(self._windows[rung].steps):
                return readings
        return ()

    def _adding_chunk(
        self,
        sums: _StartSums,
        batch: GroupBatch,
        measured: dict[str, Values],
        by_step: "_EnergyByStep | None",
        groups: slice,
        events: slice,
    ) -> Work[_Chunk]:
        yield
        depth, shots, rungs = batch.depth[groups], batch.shots[groups].astype(float), len(self._windows)
        depths = np.array([window.depth for window in self._windows])
        sizes = shots[:, None] * (depth[:, None] >= depths)
        sums.in_window.add_sizes(sizes)
        ending = shots[:, None] * (depth[:, None] == depths)
        by_rung: dict[tuple[str, str], Totals] = {}
        for name, values in measured.items():
            first_value = sums.first_value.setdefault(name, float(values[groups][0]))
            if name == "energy" and by_step is not None:
                by_rung["at_end", name] = Totals(sizes, sizes * (by_step.at(groups, depths) - first_value))
            else:
                by_rung["at_end", name] = Totals(ending, ending * (values[groups] - first_value)[:, None])
            sums.add_dense(sums.at_end, name, *by_rung["at_end", name])
            yield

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

        yield
        is_used = np.zeros(sizes.size, bool)
        is_used[cell := group * rungs + rung] = True
        (cells,) = is_used.nonzero()
        totals = summed_by((is_used.cumsum() - 1)[cell], len(cells), columns)
        sums.in_window.add_totals(cells % rungs, shots[cells // rungs], totals)
        sums.counts += np.column_stack(
            [np.bincount(rung, copies, rungs).astype(np.int64), np.bincount(cells % rungs, minlength=rungs)]
        )
        yield
        for meter in self._meters:
            if meter.columns and meter is not self._thermometer:
                in_window = np.zeros(sizes.shape)
                in_window.ravel()[cells] = totals[:, self._columns[meter.name].start]
                by_rung["in_window", meter.name] = Totals(sizes, in_window)
                if meter.accumulates:
                    by_rung["so_far", meter.name] = Totals(sizes, in_window.cumsum(axis=1) * (sizes > 0))
                    sums.add_dense(sums.so_far, meter.name, *by_rung["so_far", meter.name])
        self._add_stretches(sums, by_rung, ending)

        yield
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
        curve = Totals(curve_shots.reshape(len(depth), -1), curve_totals.reshape(len(depth), -1))
        yield
        sums.curve = sums.curve.plus(curve.totals, curve.shots)
        yield

        (inside,) = ((rung == rungs - 1) & (batch.label is not None)).nonzero()
        labels = inside if batch.label is None else batch.label[events][kept[inside]]
        return _Chunk(by_rung, curve, (labels, group[inside], columns[inside][:, self._label_columns]))

    def _add_stretches(self, sums: _StartSums, by_rung: dict[tuple[str, str], Totals], ending: Values) -> None:
        """Each group's own readings, at the rung where it ends: measured, or else added up, or else per step."""
        for rung in np.flatnonzero(ending.any(axis=0)).tolist():
            (groups,) = ending[:, rung].nonzero()
            values = np.zeros((len(groups), len(self._watched)))
            for column, name in enumerate(self._watched):
                if each := by_rung.get(("at_end", name)) or by_rung.get(("so_far", name)):
                    values[:, column] = each.totals[groups, rung]
                elif each := by_rung.get(("in_window", name)):
                    values[:, column] = each.totals[groups, rung] / self._windows[rung].steps
            if rung not in sums.stretches:
                sums.stretches[rung] = Stretches(len(self._watched))
            sums.stretches[rung].add(values / ending[groups, rung, None])

    def _of_events(self, omega: Values) -> Values:
        columns = np.empty((len(omega), self._width))
        for meter in self._meters:
            columns[:, self._columns[meter.name]] = meter.of_events(omega)
        columns[:, FLUX] = np.abs(omega)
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


def _joined(by_start: Sequence[UnitSums | None], rungs: int) -> UnitSums | None:
    return UnitSums.joined([sums or UnitSums(1, rungs) for sums in by_start]) if any(by_start) else None
