"""Does every start read the temperature that was asked for? Two one-sided tests, on ψ at β(1 - τ) and at β(1 + τ)."""

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.goals.need import Need, need_of
from monitor_service.rule.guards.target import SETTLED
from monitor_service.rule.margins import HINT_ERRORS
from monitor_service.rule.means import Means
from monitor_service.rule.status import RunWarning, WarningCode
from monitor_service.rule.thermometer import Thermometer


class TemperatureTest:
    """Its arrays are by start and rung. A chain has one of each.

    Attributes:
        passes: The reading is clearly within the tolerance.
        too_hot: It is clearly outside, and `too_cold` likewise.
        not_thermal: The high frequencies clearly read another temperature, by more than the tolerance.
    """

    def __init__(self, thermometer: Thermometer, scores: Means, fast_scores: Means) -> None:
        self._thermometer, self._scores = thermometer, scores
        # Any rung may pass by chance, so they share α: half for the deepest, a quarter for the next, and so on.
        sides = 2.0 ** np.arange(scores.value.shape[-2], 0, -1)
        self._margins = margins = thermometer.margins(scores, sides=sides)
        least, most = scores.value - margins, scores.value + margins
        self.passes = (least[..., thermometer.low] > 0) & (most[..., thermometer.high] < 0)
        self.too_hot, self.too_cold = most[..., thermometer.low] < 0, least[..., thermometer.high] > 0
        self.beta, self.low, self.high = thermometer.read(scores)
        self._fast_beta, fast_low, fast_high = thermometer.read(fast_scores)
        self.not_thermal = (fast_low > self.high + thermometer.limit) | (fast_high < self.low - thermometer.limit)

    @property
    def fails(self) -> NDArray[np.bool_]:
        return np.asarray(self.too_hot | self.too_cold | self.not_thermal)

    def is_far(self, rung: int) -> bool:
        """Whether some start seems to be off by more than half of the tolerance, which makes a pass dear."""
        value, error, _ = self._at_target.at((..., rung))
        return bool((np.abs(value) - HINT_ERRORS * error > self._score_limit[:, rung] / 2).any())

    def is_changing(self, rung: int) -> bool:
        """Whether the starts, or this rung and the one before it, seem to differ by over half of the tolerance."""
        with np.errstate(all="ignore"):
            value, error, units = (part[:, max(rung - 1, 0) : rung + 1].ravel() for part in self._at_target)
            # In units of the tolerance, which also takes out the windows' different lengths.
            limit = self._score_limit[:, max(rung - 1, 0) : rung + 1].ravel()
            gaps = Means(value / limit, error / limit, units).gaps()
            return bool((gaps.value - HINT_ERRORS * gaps.error > 0.5).any())

    def has_settled_outside(self, rung: int) -> bool:
        """Whether every start is outside on the same side, and has clearly stopped coming nearer."""
        beta = self._thermometer.beta
        if not rung or not (self.too_hot[:, rung].all() or self.too_cold[:, rung].all()):
            return False
        nearest = beta - self.high[:, rung] if self.too_hot[0, rung] else self.low[:, rung] - beta
        # A reading beyond the thermometer's range is NaN, and is far enough from the target.
        return not (nearest < SETTLED * np.abs(self.beta[:, rung - 1] - beta)).any()

    def need(self, index: object) -> Need:
        value, error, _ = self._at_target.at(index)
        margin = self._margins[..., self._thermometer.target][index]  # type: ignore[call-overload]
        return need_of(value, error, margin, self._score_limit[index])  # type: ignore[call-overload]

    def thermal_warning(self, index: tuple[int, ...]) -> RunWarning:
        beta, fast = float(self.beta[index]), float(self._fast_beta[index])
        return RunWarning(
            WarningCode.NOT_THERMAL,
            f"the record reads β = {beta:.3g}, but its high frequencies read {fast:.3g}, so the state has no one "
            "temperature; look for noise, or for a rate other than the one declared",
            holds_stop=True,
            values={"beta": beta, "high_frequency_beta": fast},
        )

    @property
    def _at_target(self) -> Means:
        return self._scores.at((..., self._thermometer.target))

    @property
    def _score_limit(self) -> NDArray[np.float64]:
        return self._thermometer.score_limit(self._scores)
