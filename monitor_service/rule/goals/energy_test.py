"""Have the starts' energies met? A gap that stays is a trap, and a ledger that never closes is a leak."""

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.config import RunConfig
from monitor_service.rule.goals.current_test import CurrentTest
from monitor_service.rule.goals.gaps import KEPT, has_lasting_gap, may_be_closing
from monitor_service.rule.goals.need import Need, greatest, need_of, shared
from monitor_service.rule.margins import HINT_ERRORS, errors_needed
from monitor_service.rule.means import Means, any_start, every_start
from monitor_service.rule.rates import Values
from monitor_service.rule.readings import Readings
from monitor_service.rule.status import RunWarning, WarningCode


class EnergyTest:
    """Its arrays are by rung.

    Attributes:
        limits: `memory_tolerance` times the range of the starting energies and those up to the rung.
        leaks: Whether heat flows that the record does not show.
        is_void: Whether a start depends on a ledger that leaks, which gives no energy, and no trap.
        applies: Whether there are energies from several starts to compare.
        passes: They clearly agree, and a ledger is clearly closed. True throughout where the test does not apply.
        differ: They clearly do not.
        is_open: By start too: the ledger's heat in the window is clearly beyond the limit.
    """

    def __init__(self, config: RunConfig, readings: Readings, current: CurrentTest, leak_rung: int) -> None:
        self._config, self._readings, self._current = config, readings, current
        self.limits = config.memory_tolerance * _ranges(config, readings.energy)
        heat = readings.heat
        self._heat_margins = self._margins(heat)
        is_flowing = (np.abs(heat.value) - self._heat_margins > self.limits) & (self.limits > 0)
        self.is_open = is_flowing & readings.is_ledger[:, None]
        is_closed = (np.abs(heat.value) + self._heat_margins < self.limits) | ~readings.is_ledger[:, None]
        is_one_way = np.abs((is_flowing * np.sign(np.nan_to_num(heat.value))).sum(axis=0)) == len(is_flowing)
        # Relaxation makes heat flow too, but then the current differs between starts or between depths. It takes two
        # starts to know that, since a large system's current hardly changes at first.
        self._leak_rung = leak_rung
        self.leaks = len(config.starts) > 1 and bool(is_one_way[leak_rung]) and current.seems_level(leak_rung)
        self.is_void = self.leaks and bool(readings.is_ledger.any())

        self._compared = readings.is_measured | (readings.is_ledger & (not self.leaks))
        self.applies = bool(self._compared.sum() > 1)
        self._gaps = readings.energy.at(self._compared).gaps()
        self._gap_margins = self._margins(self._gaps)
        self.differ = any_start(self._gaps.value - self._gap_margins > self.limits)
        agree = every_start(self._gaps.value + self._gap_margins < self.limits)
        self.passes = (agree & every_start(is_closed[self._compared])) | (not self.applies)

    @property
    def fails(self) -> NDArray[np.bool_]:
        return np.asarray(self.applies & (self.differ | self.is_open[self._compared].any(axis=0)))

    def is_trapped(self, rung: int) -> bool:
        """Whether the energies clearly differ, and the gap has clearly not shrunk over two doublings."""
        if not self.applies or self.is_open[self._compared, rung].any():
            return False
        return has_lasting_gap(self._config, self._gaps, self.limits[rung], rung)

    def seems_apart(self, rung: int) -> bool:
        """Whether the energies seem to differ by over half of the limit."""
        gap, error, _ = self._gaps.at((..., rung))
        return bool((gap - HINT_ERRORS * error > self.limits[rung] / 2).any())

    def wants_depth(self, rung: int) -> bool:
        """Whether the energies still seem to be on their way, so that more shots at this depth would be wasted."""
        if not self.applies:
            return False
        heat, half = self._readings.heat.at((self._compared & self._readings.is_ledger, rung)), self.limits[rung] / 2
        unlike, error, _ = heat.gaps()
        # Heat that goes the same way from every start may be a leak, which a greater depth would only make worse.
        is_flowing = (np.abs(heat.value) - HINT_ERRORS * heat.error > half).any() and self._current.is_drifting(rung)
        if is_flowing or self.is_open[self._compared, rung].any() or (unlike - HINT_ERRORS * error > half).any():
            return True
        return self.seems_apart(rung) and may_be_closing(self._gaps, rung)

    def blurred_rung(self, rung: int) -> int:
        """Of this rung and the one two doublings up, the one whose measured gap is less sure."""
        if rung < 2 or not (self.applies and self.differ[rung] and self._readings.is_measured.any()):
            return rung
        earlier, later = self._gaps.error[:, rung - 2].max(), self._gaps.error[:, rung].max()
        return rung - 2 if KEPT * earlier > later else rung

    def need(self, rung: int) -> Need | None:
        if not self.applies:
            return None
        gap, error, _ = self._gaps.at((..., rung))
        errors = np.where(self._compared, self._readings.energy.error[:, rung], 0)
        needs = [shared(need_of(gap, error, self._gap_margins[:, rung], self.limits[rung]), errors)]
        if self._readings.is_ledger.any():
            heat = self._readings.heat.at((..., rung))
            closing = need_of(heat.value, heat.error, self._heat_margins[:, rung], self.limits[rung])
            needs.append(Need(*(np.where(self._readings.is_ledger, part, 0) for part in closing)))
        return greatest(needs)

    def warnings(self, rung: int) -> list[RunWarning]:
        found = []
        if self.leaks:
            window = self._readings.windows[self._leak_rung]
            # What the record shows going out, noise has put in.
            heating = -float(np.nanmean(self._readings.heat.value[:, self._leak_rung])) / window.steps
            message = (
                f"something that is not recorded, such as noise, {'heats' if heating > 0 else 'cools'} the system by "
                f"{abs(heating):.3g} a step"
            ) + ", so the ledger gives no energy; measure the energy at the end of each shot" * self.is_void
            found.append(RunWarning(WarningCode.UNRECORDED_HEAT, message, values={"heating_per_step": heating}))
        if self.applies and self.differ[rung]:
            energies = zip(self._config.start_names, self._readings.energy.value[:, rung].tolist(), strict=True)
            listed = ", ".join(f"{energy:.4g} from {name!r}" for name, energy in energies if not np.isnan(energy))
            depth = self._readings.windows[rung].depth
            message = f"at a depth of {depth:,} the energy is {listed}: the start is not forgotten there"
            values = {"energy_gap": float(np.nanmax(self._gaps.value[:, rung]))}
            found.append(RunWarning(WarningCode.STARTS_DIFFER, message, values=values))
        return found

    def _margins(self, means: Means) -> Values:
        return means.error * errors_needed(self._config, means.units, means.error, self.limits)


def _ranges(config: RunConfig, energy: Means) -> Values:
    """Each energy is taken a little towards the others, so that noise cannot widen the range."""
    origins = [start.energy for start in config.starts if start.energy is not None]
    margin = HINT_ERRORS * energy.error
    highest = np.fmax.accumulate(np.fmax.reduce(energy.value - margin, initial=max(origins, default=-np.inf)))
    lowest = np.fmin.accumulate(np.fmin.reduce(energy.value + margin, initial=min(origins, default=np.inf)))
    return np.asarray(np.maximum(highest - lowest, 0))
