"""The temperature that a record reads.

For a trial inverse temperature b, let u = ω + bσ_E²/2. The score ψ(ω; b) = u expit(-(bu + ln γ(ω) - ln γ(ω - 2u))) has
mean zero in the Gibbs state at b, and is positive in a colder one. The reading is the root of its mean. This is the
logistic score behind Bennett's acceptance ratio.

Scores are summed at a few trial temperatures, so that no event need be kept, and interpolated between them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service.rule.config import RunConfig
from monitor_service.rule.margins import errors_needed
from monitor_service.rule.means import Means
from monitor_service.rule.rates import LogRate, Values
from monitor_service.rule.status import Temperature

# In units of β, beside 1 - τ and 1 + τ. A reading beyond them is no reading.
_TRIALS = (-0.3, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0)
_POINTS_BETWEEN = 12


class Thermometer:
    """Scores events, and turns mean scores into temperatures.

    Attributes:
        limit: τβ.
        trials: The values of b at which scores are summed.
        low: The place among them of β(1 - τ), `target` that of β, and `high` that of β(1 + τ).
    """

    def __init__(self, config: RunConfig, rate: LogRate) -> None:
        self._config, self._rate = config, rate
        self.beta, tolerance = config.beta or 0.0, config.temperature_tolerance
        self.limit = tolerance * self.beta
        ends = (1 - tolerance, 1 + tolerance)
        shares = sorted({*ends, 1.0, *(trial for trial in _TRIALS if min(abs(trial - end) for end in ends) > 0.04)})
        self.trials = self.beta * np.array(shares)
        self.low, self.target, self.high = (shares.index(share) for share in (ends[0], 1.0, ends[1]))
        self._shifts = self.trials * (config.resolution or 0.0) ** 2 / 2
        self._points, self._neighbours, self._weights = _cubic_interpolation(self.trials)

    @classmethod
    def of(cls, config: RunConfig) -> "Thermometer | None":
        """None unless the configuration has a temperature and a rate."""
        rate = config.log_rate
        return cls(config, rate) if rate is not None and config.beta else None

    def scores(self, omega: Values) -> tuple[Values, Values]:
        """By event and trial temperature: ψ, and u."""
        column = omega[:, None]
        u = column + self._shifts
        odds = self.trials * u
        odds += self._rate.log(column)
        odds -= self._rate.log(-column - 2 * self._shifts)
        np.exp(np.minimum(odds, 700, out=odds), out=odds)
        odds += 1
        return np.divide(u, odds, out=odds), u

    def score_limit(self, scores: Means) -> Values:
        """How far the mean score moves when the temperature moves by its tolerance."""
        return np.asarray(np.abs(scores.value[..., self.low] - scores.value[..., self.high]) / 2)

    def margins(self, scores: Means, *, sides: ArrayLike = 1) -> Values:
        """What chance can add to each mean score. The last axis runs over the trial temperatures."""
        at_target = scores.at((..., self.target))
        needed = errors_needed(self._config, at_target.units, at_target.error, self.score_limit(scores), sides=sides)
        return needed[..., None] * scores.error

    def read(self, scores: Means) -> tuple[Values, Values, Values]:
        """The root and the two ends of its interval, each NaN where there is none."""
        mean, margin = (self._between(part) for part in (scores.value, self.margins(scores, sides=2)))
        places = np.arange(len(self._points) - 1)
        root, at = self._crossing(mean, np.ones(len(places), bool), last=False)
        low, _ = self._crossing(mean - margin, places <= at[..., None], last=True)
        high, _ = self._crossing(mean + margin, places >= at[..., None], last=False)
        # A sampler that exchanges no energy has a mean score of zero at every b, and its root is mere noise.
        root = np.where(np.isnan(low) & np.isnan(high), np.nan, root)
        return root, low, high

    def _between(self, at_trials: Values) -> Values:
        return np.asarray((at_trials[..., self._neighbours] * self._weights).sum(axis=-1))

    def _crossing(self, curve: Values, allowed: NDArray[np.bool_], *, last: bool) -> tuple[Values, NDArray[np.intp]]:
        """The first or the last allowed b at which a curve falls through zero, and its place."""
        falls = (curve[..., :-1] > 0) & (curve[..., 1:] <= 0) & allowed
        at = np.asarray(falls.shape[-1] - 1 - falls[..., ::-1].argmax(axis=-1) if last else falls.argmax(axis=-1))
        before, after = (np.take_along_axis(curve, at[..., None] + step, -1)[..., 0] for step in (0, 1))
        with np.errstate(all="ignore"):
            found = self._points[at] + (self._points[at + 1] - self._points[at]) * before / (before - after)
        return np.where(falls.any(axis=-1), found, np.nan), at


def temperature_of(root: float, low: float, high: float) -> Temperature | None:
    if np.isnan(root):
        return None
    return Temperature(float(root), *(None if np.isnan(end) else float(end) for end in (low, high)))


def _cubic_interpolation(nodes: Values) -> tuple[Values, NDArray[np.intp], Values]:
    """Points between the nodes, and for each its four nearest nodes with their Lagrange weights."""
    points = np.interp(
        np.arange((len(nodes) - 1) * _POINTS_BETWEEN + 1) / _POINTS_BETWEEN, np.arange(len(nodes)), nodes
    )
    first = np.clip(np.arange(len(points)) // _POINTS_BETWEEN - 1, 0, len(nodes) - 4)
    neighbours = first[:, None] + np.arange(4)
    near, weights = nodes[neighbours], np.ones((len(points), 4))
    for own in range(4):
        for other in set(range(4)) - {own}:
            weights[:, own] *= (points - near[:, other]) / (near[:, own] - near[:, other])
    return points, neighbours, weights
