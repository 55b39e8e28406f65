"""An ensemble's temperature, energy and current, for each start and rung, from sums that do not grow with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.by_label import LabelSums
from monitor_service.rule.config import RunConfig
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.means import Means, UnitSums, summed_by
from monitor_service.rule.rates import Values
from monitor_service.rule.rungs import Window
from monitor_service.rule.status import LabelReading
from monitor_service.rule.thermometer import Thermometer

# The scores of this many events stay in the cache.
_CHUNK = 4096
# A window with few events or none has too small an error. So each error is at least that of this many more events.
_UNSEEN_EVENTS = 2.0
# The features that follow the scores: omega, the heat, and |omega|.
_OMEGA, _HEAT, _FLUX = -3, -2, -1


class Readings(NamedTuple):
    """Arrays by start and rung. What a start cannot yet be judged on is NaN.

    Attributes:
        scores: The mean of ψ per shot in the rung's window, with a last axis for the trial temperatures.
        fast_scores: The same with each event weighted by u², which reads the high frequencies.
        current: The sum of omega per step and shot, and `flux` that of |omega|.
        heat: The heat per shot in the window, if the rate is known.
        energy: At the rung's depth: measured where the start's groups have one, and otherwise from the ledger.
        is_ledger: By start.
        is_measured: By start.
    """

    windows: Sequence[Window]
    groups: NDArray[np.int64]
    shots: NDArray[np.int64]
    events: NDArray[np.int64]
    scores: Means | None
    fast_scores: Means | None
    current: Means
    flux: Values
    heat: Means
    energy: Means
    is_ledger: NDArray[np.bool_]
    is_measured: NDArray[np.bool_]


class _StartSums:
    def __init__(self, features: int) -> None:
        self.window, self.ledger, self.measured = UnitSums(features), UnitSums(1), UnitSums(1)
        #: By rung: the events, and the groups that have one.
        self.counts = np.zeros((0, 2), np.int64)
        #: Energies are summed about the first, which keeps their digits.
        self.first_energy: float | None = None

    def grow(self, rungs: int) -> None:
        for sums in (self.window, self.ledger, self.measured):
            sums.grow(rungs)
        if rungs > len(self.counts):
            self.counts = np.pad(self.counts, ((0, rungs - len(self.counts)), (0, 0)))


class ReadingSums:
    def __init__(self, config: RunConfig) -> None:
        self.thermometer = Thermometer.of(config)
        self._config, self._rate = config, config.log_rate
        self._trials = len(self.thermometer.trials) if self.thermometer else 0
        self._starts = [_StartSums(2 * self._trials + 3) for _ in config.starts or (None,)]
        self._windows: Sequence[Window] = ()
        # Of the deepest rung, and of the one before it while the deepest has too few groups.
        self._by_label: dict[int, LabelSums] = {}

    def add(self, start: int, batch: GroupBatch, windows: Sequence[Window]) -> None:
        """Groups of one start. `windows` are those of every rung that the record has reached."""
        if len(windows) > len(self._windows):
            self._windows = tuple(windows)
            kept = dict(list(self._by_label.items())[-1:])
            self._by_label = kept | {len(windows) - 1: LabelSums(self._config, self.thermometer)}
            for sums in self._starts:
                sums.grow(len(windows))
        ends, first = batch.size.cumsum(), 0
        while windows and first < len(batch):
            before = int(ends[first] - batch.size[first])
            end = min(max(int(ends.searchsorted(before + _CHUNK, side="right")), first + 1), first + _CHUNK)
            self._add_chunk(self._starts[start], batch, slice(first, end), slice(before, int(ends[end - 1])))
            first = end

    def read(self) -> Readings:
        config, trials = self._config, self._trials
        window, ledger, measured = (
            Means(*map(np.array, zip(*(getattr(sums, name).means() for sums in self._starts), strict=True)))
            for name in ("window", "ledger", "measured")
        )
        groups, shots, _ = np.array([sums.window.sizes for sums in self._starts], np.int64).transpose(2, 0, 1)
        events, active = np.array([sums.counts for sums in self._starts]).transpose(2, 0, 1)
        has_groups = window.units[..., 0] >= config.min_batches
        has_events = has_groups & (active >= config.min_batches) & (events >= config.min_scale_events)
        steps = np.array([window.steps for window in self._windows])
        with np.errstate(all="ignore"):
            typical = np.nansum(window.value[..., _FLUX] * shots) / max(events.sum(), 1)
            unseen = _UNSEEN_EVENTS * typical / shots

        def per_shot(means: Means, feature: int) -> Means:
            value, error, units = means.at((..., feature))
            return Means(value, np.hypot(error, unseen), units).only(has_groups)

        is_measured = np.array([sums.first_energy is not None for sums in self._starts])
        origins = np.array([start.energy for start in config.starts] or [None], float)
        is_ledger = ~is_measured & ~np.isnan(origins) & (self._rate is not None)
        references = np.array([sums.first_energy for sums in self._starts], float)
        by_ledger = per_shot(ledger, 0).only(is_ledger[:, None])
        by_measurement = measured.at((..., 0)).only(measured.units[..., 0] >= config.min_batches)
        energy = Means(
            *(np.where(is_measured[:, None], *parts) for parts in zip(by_measurement, by_ledger, strict=True))
        )
        omega = per_shot(window, _OMEGA)
        scores = window.only(has_events[..., None])
        return Readings(
            windows=self._windows,
            groups=groups,
            shots=shots,
            events=events,
            scores=scores.at((..., slice(trials))) if trials else None,
            fast_scores=scores.at((..., slice(trials, 2 * trials))) if trials else None,
            current=Means(omega.value / steps, omega.error / steps, omega.units),
            flux=window.value[..., _FLUX] / steps,
            heat=per_shot(window, _HEAT).only(np.array(self._rate is not None)),
            energy=energy._replace(value=energy.value + np.where(is_measured, references, origins)[:, None]),
            is_ledger=is_ledger,
            is_measured=is_measured,
        )

    def label_readings(self) -> tuple[LabelReading, ...]:
        for rung, sums in reversed(self._by_label.items()):
            if readings := sums.readings(self._windows[rung].steps):
                return readings
        return ()

    def _add_chunk(self, sums: _StartSums, batch: GroupBatch, groups: slice, events: slice) -> None:
        depth, shots, rungs = batch.depth[groups], batch.shots[groups].astype(float), len(self._windows)
        depths = np.array([window.depth for window in self._windows])
        sizes = shots[:, None] * (depth[:, None] >= depths)
        sums.window.add_sizes(sizes)
        sums.ledger.add_sizes(sizes)
        if batch.energy is not None:
            self._add_energies(sums, batch.energy[groups], shots[:, None] * (depth[:, None] == depths))

        group = np.arange(len(depth)).repeat(batch.size[groups])
        rung = np.searchsorted([window.last for window in self._windows], batch.step[events])
        # A group counts in the rungs that it reaches the end of.
        (kept,) = (depth[group] >= np.append(depths, np.inf)[rung]).nonzero()
        group, rung = group[kept], rung[kept]
        features = self._features(batch.omega[events][kept])
        # An event that stands for many counts as many.
        copies = None
        if batch.weight is not None:
            features *= batch.weight[events][kept, None]
            copies = np.rint(batch.weight[events][kept].clip(0))

        is_used = np.zeros(sizes.size, bool)
        is_used[cell := group * rungs + rung] = True
        (cells,) = is_used.nonzero()
        totals = summed_by((is_used.cumsum() - 1)[cell], len(cells), features)
        sums.window.add_totals(cells % rungs, shots[cells // rungs], totals)
        sums.counts += np.column_stack(
            [np.bincount(rung, copies, rungs).astype(np.int64), np.bincount(cells % rungs, minlength=rungs)]
        )
        heat = np.zeros(sizes.shape)
        heat.ravel()[cells] = totals[:, _HEAT]
        _add_dense(sums.ledger, sizes, heat.cumsum(axis=1) * (sizes > 0))

        deepest = rungs - 1
        self._by_label[deepest].add_units(shots[sizes[:, deepest] > 0])
        if batch.label is not None:
            (inside,) = (rung == deepest).nonzero()
            labels, columns = batch.label[events][kept[inside]], [*range(self._trials), _OMEGA]
            self._by_label[deepest].add(labels, group[inside], shots, features[inside][:, columns])

    def _features(self, omega: Values) -> Values:
        features = np.empty((len(omega), 2 * self._trials + 3))
        if self.thermometer is not None:
            scores, u = self.thermometer.scores(omega)
            features[:, : self._trials] = scores
            u *= u
            np.multiply(scores, u, out=features[:, self._trials : 2 * self._trials])
        features[:, _OMEGA] = features[:, _HEAT] = omega
        features[:, _FLUX] = np.abs(omega)
        if self._rate is not None:
            # The filter's noise is biased by the rate, and this takes the bias out: q = ω - σ_E² d ln γ / dω.
            features[:, _HEAT] -= (self._config.resolution or 0.0) ** 2 * self._rate.slope(omega)
        return features

    def _add_energies(self, sums: _StartSums, energy: Values, sizes: Values) -> None:
        sums.first_energy = float(energy[0]) if sums.first_energy is None else sums.first_energy
        sums.measured.add_sizes(sizes)
        _add_dense(sums.measured, sizes, sizes * (energy - sums.first_energy)[:, None])


def _add_dense(sums: UnitSums, sizes: Values, totals: Values) -> None:
    """Both by unit and row, for sums with one feature."""
    sums.totals[..., 0] += np.column_stack([(totals * factor).sum(axis=0) for factor in (1, totals, sizes)])
