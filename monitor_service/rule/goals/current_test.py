"""Has the heat current settled? It needs no rate, no centre and no filter, so it serves any record."""

import numpy as np

from monitor_service.rule.config import RunConfig
from monitor_service.rule.goals.need import Need, need_of, shared
from monitor_service.rule.margins import HINT_ERRORS, errors_needed
from monitor_service.rule.means import Means, any_start
from monitor_service.rule.readings import Readings
from monitor_service.rule.status import RunWarning, WarningCode

# The spread is a range over dozens of readings, so each is taken this many standard errors towards the others.
_SPREAD_ERRORS = 3.0
# As shares of the sum of |omega|. With the starts' first currents within the first of each other, the record is
# called out, and within the second it is given up on. Hot and cold differ by 15% or more in the paper's models.
_ALIKE, _HOPELESS = 0.2, 0.05
# Shots with fewer events than this in their last half may have had no time to show anything.
_EVENTS_PER_SHOT = 2.0


class CurrentTest:
    """Compares the currents of rungs t and 2t, from every start. Its arrays are by t, and the deepest has no pair.

    Attributes:
        spread: How far apart the currents have surely been. It is 0 until the record shows a difference.
        passes: They clearly agree to `memory_tolerance` times that, and no deeper pair clearly disagrees.
        fails_at_end: The deepest pair clearly disagrees, or there is nothing to compare.
    """

    def __init__(self, config: RunConfig, readings: Readings) -> None:
        self._readings, current = readings, readings.current
        known = ~np.isnan(current.value)
        margin = _SPREAD_ERRORS * current.error
        highest, lowest = (
            (current.value - margin).max(initial=-np.inf, where=known),
            (current.value + margin).min(initial=np.inf, where=known),
        )
        self.spread = max(float(highest - lowest), 0.0)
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
            "coupled to the system and read correctly, and that the starts are far apart",
            values={"likeness": likeness},
        )
