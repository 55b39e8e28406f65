"""An ensemble's readings at one checkpoint, with the tests on them, and as a status reports them."""

from functools import cached_property

import numpy as np

from monitor_service.rule.config import RunConfig
from monitor_service.rule.goals.current_test import CurrentTest
from monitor_service.rule.goals.energy_test import EnergyTest
from monitor_service.rule.goals.temperature_test import TemperatureTest
from monitor_service.rule.margins import errors_needed
from monitor_service.rule.means import Means, any_start
from monitor_service.rule.rates import Values
from monitor_service.rule.readings import ReadingSums
from monitor_service.rule.status import Current, Energy, Reading, Temperature
from monitor_service.rule.thermometer import temperature_of

_MOST_LEAD = 4
# The shallower energy is kept this much sharper than the deepest, so that it passes first.
_SHARPER = 0.7


class Survey:
    """The tests are made when they are first asked for.

    Attributes:
        deepest: The place of the deepest rung.
        shown: That of the deepest that every start has enough groups in, or None.
    """

    def __init__(self, config: RunConfig, sums: ReadingSums) -> None:
        self._config, self._thermometer = config, sums.thermometer
        self.readings = sums.read()
        self.deepest = len(self.readings.windows) - 1
        (readable,) = (~any_start(np.isnan(self.readings.current.value))).nonzero()
        self.shown = int(readable[-1]) if len(readable) else None

    @cached_property
    def current(self) -> CurrentTest:
        return CurrentTest(self._config, self.readings)

    @cached_property
    def energy(self) -> EnergyTest:
        return EnergyTest(self._config, self.readings, self.current, leak_rung=self.shown or 0)

    @cached_property
    def temperature(self) -> TemperatureTest | None:
        scores, fast_scores = self.readings.scores, self.readings.fast_scores
        if self._thermometer is None or scores is None or fast_scores is None:
            return None
        return TemperatureTest(self._thermometer, scores, fast_scores)

    def neediest_start(self) -> int:
        """The one with the fewest shots in the deepest rung."""
        return int(self.readings.shots[:, -1].argmin())

    def have_settled_apart(self, rung: int) -> bool:
        """Whether each start is at rest, with a lasting gap in energy or in current."""
        if len(self._config.starts) < 2 or not self.current.has_each_settled(rung):
            return False
        return self.energy.is_trapped(rung) or self.current.is_trapped(rung)

    def seem_settled_apart(self, rung: int) -> bool:
        """Whether more shots at this depth are likely to show that."""
        if len(self._config.starts) < 2 or not self.current.has_moved() or self.current.is_drifting(rung):
            return False
        return (self.energy.seems_apart(rung) or self.current.seems_stuck(rung)) and not self.energy.wants_depth(rung)

    def most_blurred(self) -> tuple[int, int]:
        """The rung and the start where more shots would do most to show whether a gap stays."""
        rung = self.energy.blurred_rung(self.deepest)
        start = int(np.nan_to_num(self.readings.energy.error[:, rung]).argmax())
        if rung == self.deepest and (not self.energy.seems_apart(rung) or self.is_far_ahead(start)):
            return rung, self.neediest_start()
        return rung, start

    def start_for_shallower_energy(self) -> int | None:
        """The start whose measured energy most needs shots that end one rung above the deepest, or None.

        The current is found level at a depth by running twice as deep. Unless some shots end at that depth too, the
        energy could vouch only for the deeper one.
        """
        rung, readings = self.deepest - 1, self.readings
        if rung < 0 or not (self.energy.applies and readings.is_measured.all()):
            return None
        if self.energy.passes[rung] or self.energy.seems_apart(rung):
            return None
        errors = readings.energy.error[:, rung]
        # Where no shot has ended, it is not a depth that this sampler runs.
        if np.isnan(errors).any():
            return None
        start = int(errors.argmax())
        is_sharp = errors[start] < _SHARPER * readings.energy.error[:, -1].max()
        return None if is_sharp or self.is_far_ahead(start) else start

    def is_far_ahead(self, start: int) -> bool:
        """A start that can never pass must not draw all the shots, since the other tests need them from every start."""
        shots = self.readings.shots[:, -1]
        return bool(shots[start] > _MOST_LEAD * shots.min())

    def falls_short(self) -> bool:
        """Whether the deepest rung clearly fails one of the tests."""
        is_off = self._config.goal == "temperature" and self.temperature and self.temperature.fails[:, -1].any()
        return bool(is_off or self.energy.fails[-1] or (self._config.goal == "steady" and self.current.fails_at_end))

    def table(self) -> list[tuple[Reading, ...]]:
        """By rung, a reading for each start."""
        readings, test = self.readings, self.temperature
        energy_margins = self._margins(readings.energy, self.energy.limits)
        current_margins = self._margins(readings.current, self._config.memory_tolerance * self.current.spread)

        def reading(start: int, name: str, rung: int) -> Reading:
            at = start, rung
            groups, shots, events = (int(counts[at]) for counts in (readings.groups, readings.shots, readings.events))
            temperature = None if test is None else temperature_of(test.beta[at], test.low[at], test.high[at])
            energy = None
            if readings.is_measured[start] or not self.energy.leaks:
                ends = _interval(readings.energy.value[at], energy_margins[at])
                energy = Energy(*ends, "measured" if readings.is_measured[start] else "ledger") if ends else None
            current = _interval(readings.current.value[at], current_margins[at])
            return Reading(name, groups, shots, events, temperature, energy, Current(*current) if current else None)

        names = list(enumerate(self._config.start_names or ("",)))
        return [tuple(reading(start, name, rung) for start, name in names) for rung in range(self.deepest + 1)]

    def pooled_temperature(self, rung: int) -> Temperature | None:
        """Of all starts together. Where they disagree, the interval spans theirs."""
        test, scores = self.temperature, self.readings.scores
        if test is None or scores is None or self._thermometer is None:
            return None
        known = ~np.isnan(scores.value[:, rung, 0])
        if not known.any():
            return None
        shots = self.readings.shots[known, rung, None].astype(float)
        root, low, high = self._thermometer.read(scores.at((known, rung)).pooled(shots))
        lows, highs = test.low[known, rung], test.high[known, rung]
        if (lows[:, None] > highs).any() or np.isnan(test.beta[known, rung]).any():
            low, high = np.minimum(low, lows.min()), np.maximum(high, highs.max())
        return temperature_of(float(root), float(low), float(high))

    def pooled_energy(self, rung: int) -> Energy | None:
        """Likewise. One start cannot tell a leak from relaxation, so its ledger must not be open."""
        readings, test = self.readings, self.energy
        is_void = test.leaks or (len(self._config.starts) < 2 and test.is_open[:, rung].any())
        known = ~np.isnan(readings.energy.value[:, rung]) & (readings.is_measured | (not is_void))
        if not known.any():
            return None
        each = readings.energy.at((known, rung))
        pooled = each.pooled(readings.shots[known, rung].astype(float))
        margin, margins = self._margins(pooled, test.limits[rung]), self._margins(each, test.limits[rung])
        low, high = pooled.value - margin, pooled.value + margin
        gaps = each.gaps()
        if (gaps.value > self._margins(gaps, test.limits[rung])).any():
            low, high = (each.value - margins).min(), (each.value + margins).max()
        if test.applies and test.passes[rung] and not readings.is_measured[known].any():
            # What flows the same way from every start may be a small leak, which has flowed for twice the window.
            heat, error, _ = readings.heat.at((known, rung))
            leak = 2 * (max((heat - error).min(), 0) + min((heat + error).max(), 0))
            low, high = min(low, low - leak), max(high, high - leak)
        basis = "measured" if readings.is_measured[known].all() else "ledger"
        return Energy(float(pooled.value), float(low), float(high), basis)

    def _margins(self, means: Means, limit: Values | float) -> Values:
        return means.error * errors_needed(self._config, means.units, means.error, limit, sides=2)


def _interval(value: float, margin: float) -> tuple[float, float, float] | None:
    return None if np.isnan(value) else (float(value), float(value - margin), float(value + margin))
