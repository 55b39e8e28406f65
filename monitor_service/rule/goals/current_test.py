"""Has the heat current settled? It needs no rate, no centre and no filter, so it serves any record."""

import numpy as np

from monitor_service.rule.config import RunConfig
from monitor_service.rule.goals.gaps import has_lasting_gap, may_be_closing
from monitor_service.rule.goals.need import Need, need_of, shared
from monitor_service.rule.margins import HINT_ERRORS, errors_needed
from monitor_service.rule.means import Means, any_start
from monitor_service.rule.rates import Values
from monitor_service.rule.readings import Readings
from monitor_service.rule.status import RunWarning, WarningCode

# The spread is a range over dozens of readings, so each is taken this many standard errors towards the others.
_SPREAD_ERRORS = 3.0
# As shares of the sum of |omega|. With the starts' first currents within the first of each other, the record is
# called out, and within the second it is given up on. Hot and cold differ by 15% or more in the paper's models.
_ALIKE, _HOPELESS = 0.2, 0.05
# Shots with fewer events than this in their last half may have had no time to show anything.
_EVENTS_PER_SHOT = 2.0
# The share of the spread that one start must have covered by itself, before level currents can mean a trap.
_TRAVEL = 0.3


class CurrentTest:
    """Compares the currents of rungs t and 2t, from every start. Its arrays are by t, and the deepest has no pair.

    Attributes:
        spread: How far apart the currents have surely been. It is 0 until the record shows a difference.
        passes: They clearly agree to `memory_tolerance` times that, and no deeper pair clearly disagrees.
        fails_at_end: The deepest pair clearly disagrees, or there is nothing to compare.
    """

    def __init__(self, config: RunConfig, readings: Readings) -> None:
        self._config, self._readings, current = config, readings, readings.current
        self.spread = float(_spread(current, axis=None))
        self._limit = config.memory_tolerance * self.spread
        self._gaps = Means(*(np.concatenate([part[:, :-1], part[:, 1:]]) for part in current)).gaps()
        gap, error, units = self._gaps
        self._margins = error * errors_needed(config, units, error, self._limit)
        fails = any_start(gap - self._margins > self._limit)
        self.fails_at_end = bool(fails[-1:].any()) or not len(fails) or not self.spread
        contradicted = np.logical_or.accumulate(fails[::-1])[::-1]
        self.passes = np.append((gap + self._margins < self._limit).all(axis=0) & ~contradicted, False)

    def is_moving(self, rung: int) -> bool:
        """Whether this rung and the one before it seem to differ by over half of the limit."""
        if not rung:
            return True
        gap, error, _ = self._gaps.at((..., rung - 1))
        return bool((gap - HINT_ERRORS * error > self._limit / 2).any())

    def is_drifting(self, rung: int) -> bool:
        """Whether some start's own current seems to have moved by over half of the limit since the rung before."""
        if not rung:
            return True
        drift, error, _ = self._drift(rung)
        return bool((drift - HINT_ERRORS * error > self._limit / 2).any())

    def has_moved(self) -> bool:
        """Whether some start's current has come a good part of the way. In a large system none has, at first."""
        return bool(self.spread and (_spread(self._readings.current, axis=1) > _TRAVEL * self.spread).any())

    def has_each_settled(self, rung: int) -> bool:
        """Whether each start's own current is clearly level, whatever the others' are."""
        if not rung or not self.has_moved():
            return False
        drift, error, units = self._drift(rung)
        return bool((drift + error * errors_needed(self._config, units, error, self._limit) < self._limit).all())

    def is_trapped(self, rung: int) -> bool:
        """Whether the starts' currents clearly differ, and the gap has clearly not shrunk over two doublings."""
        return has_lasting_gap(self._config, self._readings.current.gaps(), self._limit, rung)

    def seems_stuck(self, rung: int) -> bool:
        """Whether the starts seem to have come to rest apart, so that more shots are a better bet than depth."""
        is_at_rest = self.has_moved() and not self.is_drifting(rung)
        return is_at_rest and self.is_moving(rung) and not may_be_closing(self._readings.current.gaps(), rung)

    def _drift(self, rung: int) -> Means:
        before, now = (self._readings.current.at((..., each)) for each in (rung - 1, rung))
        return Means(np.abs(now.value - before.value), np.hypot(now.error, before.error), now.units)

    def seems_level(self, rung: int) -> bool:
        """Whether this rung and the one before it agree as they stand, with no allowance for their errors."""
        return bool(rung) and self.spread > 0 and bool((self._gaps.value[:, rung - 1] <= 2 * self._limit).all())

    def need(self, rung: int) -> Need:
        gap, error, _ = self._gaps.at((..., max(rung - 1, 0)))
        need = need_of(gap, error, self._margins[:, max(rung - 1, 0)], self._limit)
        return shared(need, self._readings.current.error[:, max(rung - 1, 0)])

    def is_too_shallow_to_tell(self) -> bool:
        readings = self._readings
        return not self.spread and readings.events[:, -1].sum() < _EVENTS_PER_SHOT * readings.shots[:, -1].sum()

    def likeness(self) -> float:
        """The most by which the starts' first currents can differ, as a share of the flux. Infinite if they do."""
        readings = self._readings
        if self.spread or self.is_too_shallow_to_tell():
            return np.inf
        # The first rung by whose end about every other shot has had an event.
        rung = int(((readings.events.sum(axis=0) / np.maximum(readings.shots.sum(axis=0), 1)).cumsum() >= 0.4).argmax())
        gap, error, _ = readings.current.at((..., rung)).gaps()
        flux = readings.flux[:, rung].mean()
        return float(np.nan_to_num((gap + HINT_ERRORS * error).max() / flux, nan=np.inf)) if flux > 0 else np.inf

    @property
    def is_hopeless(self) -> bool:
        return self.likeness() <= _HOPELESS

    def warning(self) -> RunWarning | None:
        if (likeness := self.likeness()) > _ALIKE:
            return None
        return RunWarning(
            WarningCode.STARTS_ALIKE,
            f"the record cannot tell the starts apart: their currents are within {likeness:.0%} of each other from the "
            "first steps on, and do not change with depth. Going deeper would not help; check that the ancillas are "
            "coupled to the system and read correctly, that the couplings do not commute with the Hamiltonian, and "
            "that the starts are far apart",
            values={"likeness": likeness},
        )


def _spread(current: Means, axis: int | None) -> Values:
    known, margin = ~np.isnan(current.value), _SPREAD_ERRORS * current.error
    highest = (current.value - margin).max(axis, initial=-np.inf, where=known)
    lowest = (current.value + margin).min(axis, initial=np.inf, where=known)
    return np.asarray(np.maximum(highest - lowest, 0))
