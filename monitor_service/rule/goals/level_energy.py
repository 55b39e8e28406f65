"""The test of a level record under noise, where the measured energy can show it long before the current."""

import numpy as np

from monitor_service.rule.goals.comparisons import LevelInDepth, SameBetweenStarts
from monitor_service.rule.readings.heat import EnergySeries
from monitor_service.rule.readings.means import from_there_on
from monitor_service.rule.readings.meter import Series

# A shot of twice the depth costs twice as much, so the cheapest test leaves its error 2^¼ times as large.
_DEEPER_ERROR = 2**0.25
# A limit below this share of a group's standard deviation would take some 100,000 groups a start and depth to meet.
_LEAST_LIMIT = 0.025


class LevelEnergy(LevelInDepth):
    """Passes where the current is level, or where the measured energy is and no later current clearly differs.

    Noise adds clicks that say nothing of the state, and shrinks the starts' difference in current, which is that
    test's scale. The current also lags: a rung's is that of the states from half of its depth on. The energy has
    neither fault, so the advice follows it.

    Attributes:
        by_current: By rung, whether the current passes by itself.
    """

    def __init__(self, energy: Series, current: LevelInDepth, current_gap: SameBetweenStarts) -> None:
        super().__init__(energy)
        self._current_differs = from_there_on(current_gap.fails | np.append(current.disagree, False))
        # The current of the next rung is the first to come wholly from states of at least this depth.
        is_contradicted = np.append(self._current_differs[1:], self._current_differs[-1])
        self.by_current = current.passes
        self.passes = current.passes | (self.passes & ~is_contradicted)

    @staticmethod
    def suits(energy: Series) -> bool:
        """Whether noise clearly adds heat, and several starts have measured energies at the last two depths."""
        assert isinstance(energy, EnergySeries)
        rung = energy.counts.shown
        if len(energy.is_measured) < 2 or not (rung and energy.is_measured.all()):
            return False
        # Pairs cancel a schedule's noise between two depths in the current, and not in the energy.
        if energy.counts.is_paired[rung]:
            return False
        is_known = not np.isnan(energy.means.value[:, rung - 1 : rung + 1]).any()
        is_affordable = energy.limit[rung] > _LEAST_LIMIT * energy.deviation[rung] and energy.scale[rung] > 0
        return bool(is_known and is_affordable and energy.is_unaccounted.any())

    def is_changing(self, rung: int) -> bool:
        return super().is_changing(rung) or bool(self._current_differs[rung])

    def falls_short(self) -> bool:
        return super().falls_short() or bool(self._current_differs[-1])

    def place_for_shots(self, rung: int) -> tuple[int, int] | None:
        if self.passes[rung - 1]:
            return None
        errors = self.series.means.error[:, rung - 1 : rung + 1] / [1, _DEEPER_ERROR]
        start, place = np.unravel_index(errors.argmax(), errors.shape)
        return int(start), rung - 1 + int(place)
