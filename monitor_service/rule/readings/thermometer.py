"""The temperature that a record reads.

For a trial inverse temperature b, let u = ω + bσ_E²/2. The score ψ(ω; b) = u expit(-(bu + ln γ(ω) - ln γ(ω - 2u))) has
mean zero in the Gibbs state at b, and is positive in a colder one. The reading is the root of its mean. This is the
logistic score behind Bennett's acceptance ratio.

Scores are summed at a few trial temperatures, so that no event need be kept, and interpolated between them.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service.model.config import RunConfig
from monitor_service.model.rates import LogRate, Values
from monitor_service.model.verdict import RunWarning, Temperature, WarningCode
from monitor_service.rule.readings.margins import errors_needed
from monitor_service.rule.readings.means import Means
from monitor_service.rule.readings.meter import AgainstTarget, Meter, Series, Summed

# In units of β, beside 1 - τ and 1 + τ. A reading beyond them is no reading.
_TRIALS = (-0.3, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0)
_POINTS_BETWEEN = 12
# These three are in units of kT for each event that the busiest start had in as many steps.
# A state is cold if |dψ / d ln β| is below this. It is usually about 0.35, so reading β would cost 12 times more.
_COLD_SENSITIVITY = 0.1
# The same holds of a very hot state. But only a cold sampler takes this much ψ, which is half the heat, from a start.
_COLD_RELEASE = 0.4
# A cold state passes once |ψ| is clearly below this times τ. At τ = 0.05, about 3% of it may then be excited wrongly.
_COLD_LIMIT = 0.4
_FEWEST_EVENTS_FOR_A_RATE = 100


class Thermometer(Meter):
    """Scores events, and turns mean scores into temperatures.

    Attributes:
        limit: τβ.
        trials: The values of b at which scores are summed.
        low: The place among them of β(1 - τ), `target` that of β, and `high` that of β(1 + τ).
    """

    name = "temperature"

    def __init__(self, config: RunConfig, rate: LogRate) -> None:
        super().__init__(config)
        self._rate = rate
        self.beta, tolerance = config.beta or 0.0, config.temperature_tolerance
        self.limit = tolerance * self.beta
        ends = (1 - tolerance, 1 + tolerance)
        shares = sorted({*ends, 1.0, *(trial for trial in _TRIALS if min(abs(trial - end) for end in ends) > 0.04)})
        self.trials = self.beta * np.array(shares)
        self.columns = 2 * len(self.trials)
        self.low, self.target, self.high = (shares.index(share) for share in (ends[0], 1.0, ends[1]))
        self._shifts = self.trials * (config.resolution or 0.0) ** 2 / 2
        self._points, self._neighbours, self._weights = _cubic_interpolation(self.trials)

    @classmethod
    def of(cls, config: RunConfig) -> Self | None:
        """None unless the configuration has a temperature and a rate."""
        rate = config.log_rate
        return cls(config, rate) if rate is not None and config.beta else None

    @classmethod
    def for_run(cls, config: RunConfig, observables: Sequence[str]) -> Sequence[Self]:
        return [] if (thermometer := cls.of(config)) is None else [thermometer]

    def of_events(self, omega: Values) -> Values:
        """ψ at each trial temperature, and then u²ψ, which reads the high frequencies."""
        scores, u = self.scores(omega)
        u *= u
        u *= scores
        return np.hstack([scores, u])

    def read(self, sums: Summed) -> Series:
        return TemperatureSeries(self, sums)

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
        needed = errors_needed(self.config, at_target.units, at_target.error, self.score_limit(scores), sides=sides)
        return needed[..., None] * scores.error

    def solve(self, scores: Means) -> tuple[Values, Values, Values]:
        """The root and the two ends of its interval, each NaN where there is none."""
        is_known = ~np.isnan(scores.value[..., self.target])
        found = np.full((3, *is_known.shape), np.nan)
        if is_known.any():
            found[:, is_known] = self._solve_rows(scores.at(is_known))
        return found[0], found[1], found[2]

    def _solve_rows(self, scores: Means) -> tuple[Values, Values, Values]:
        mean, margin = self._between(np.array([scores.value, self.margins(scores, sides=2)]))
        curves = np.array([mean, mean - margin, mean + margin])
        falls = (curves[..., :-1] > 0) & (curves[..., 1:] <= 0)
        # The root is where the mean first falls through zero. The ends are the nearest such falls on either side.
        places, at_root = np.arange(falls.shape[-1]), falls[0].argmax(axis=1)
        falls[1] &= places <= at_root[:, None]
        falls[2] &= places >= at_root[:, None]
        at = np.array([at_root, places[-1] - falls[1, :, ::-1].argmax(axis=1), falls[2].argmax(axis=1)])
        flat = at + np.arange(0, curves.size, len(self._points)).reshape(at.shape)
        before, after = curves.take(flat), curves.take(flat + 1)
        with np.errstate(all="ignore"):
            found = self._points[at] + (self._points[at + 1] - self._points[at]) * before / (before - after)
        root, low, high = np.where(falls.any(axis=2), found, np.nan)
        # A sampler that exchanges no energy has a mean score of zero at every b, and its root is mere noise.
        root = np.where(np.isnan(low) & np.isnan(high), np.nan, root)
        return root, low, high

    def lower_bound(self, scores: Means) -> Values:
        """The greatest b at which the mean score is clearly positive, or NaN."""
        is_colder = self._between(scores.value - self.margins(scores, sides=2)) > 0
        return np.asarray(np.fmax.reduce(np.where(is_colder, self._points, np.nan), axis=-1))

    def _between(self, at_trials: Values) -> Values:
        return np.asarray((at_trials.take(self._neighbours, axis=-1) * self._weights).sum(axis=-2))


class Scores:
    """Mean scores, and the temperatures that they read. The arrays are by start and rung, and a chain has one of each.

    Args:
        means: The means of `Thermometer.of_events`.

    Attributes:
        place: Two one-sided tests: ψ is clearly positive at β(1 - τ), and clearly negative at β(1 + τ).
        not_thermal: The high frequencies clearly read another temperature, by more than τβ.
    """

    def __init__(self, thermometer: Thermometer, means: Means) -> None:
        self._noise_free = thermometer.config.noise_free
        trials, low, target, high = len(thermometer.trials), thermometer.low, thermometer.target, thermometer.high
        self.means = scores = means.at((..., slice(trials)))
        # Any rung may pass by chance, so they share α: half for the deepest, a quarter for the next, and so on.
        margins = thermometer.margins(scores, sides=2.0 ** np.arange(scores.value.shape[-2], 0, -1))
        least, most = scores.value - margins, scores.value + margins
        self.place = AgainstTarget(
            offset=scores.at((..., target)),
            margin=margins[..., target],
            limit=thermometer.score_limit(scores),
            is_within=(least[..., low] > 0) & (most[..., high] < 0),
            is_below=most[..., low] < 0,
            is_above=least[..., high] > 0,
        )
        both = Means(*(np.array([part[..., :trials], part[..., trials:]]) for part in means))
        (self.beta, self._fast_beta), (self.low, fast_low), (self.high, fast_high) = thermometer.solve(both)
        self.not_thermal = (fast_low > self.high + thermometer.limit) | (fast_high < self.low - thermometer.limit)

    def thermal_warning(self, index: tuple[int, ...]) -> RunWarning:
        beta, fast = float(self.beta[index]), float(self._fast_beta[index])
        cause = "a slow mode or too coarse a step" if self._noise_free else "noise"
        return RunWarning(
            WarningCode.NOT_THERMAL,
            f"the record reads β = {beta:.3g}, but its high frequencies read {fast:.3g}, so the state has no one "
            f"temperature; look for {cause}, or for a rate other than the one declared",
            holds_stop=True,
            values={"beta": beta, "high_frequency_beta": fast},
        )


class TemperatureSeries(Series):
    """The temperature. `means` holds the scores at the target, and the intervals are in β.

    Attributes:
        is_cold: By start and rung, whether the state is so near its ground state that ψ hardly depends on β. The limit
            is then one on the heat that still flows, and the run needs two starts.
    """

    def __init__(self, thermometer: Thermometer, sums: Summed) -> None:
        self._thermometer = thermometer
        self.scores = scores = Scores(thermometer, sums.in_window.only(sums.counts.has_events[..., None]))
        scale = np.full(len(sums.counts.windows), thermometer.beta)
        super().__init__(thermometer.config, sums, scores.place.offset, scale, target=thermometer.beta)
        self.against_target, self.ends = scores.place, (scores.beta, scores.low, scores.high)
        self.is_cold = np.zeros(scores.beta.shape, bool)
        if len(self.config.starts) > 1:
            self._allow_for_cold(sums.in_window.only(sums.counts.has_groups[..., None]))

    def _allow_for_cold(self, means: Means) -> None:
        meter, counts, place = self._thermometer, self.counts, self.against_target
        tolerance, is_counted = self.config.temperature_tolerance, counts.events >= _FEWEST_EVENTS_FOR_A_RATE
        busiest_rate = (counts.events * is_counted / np.maximum(counts.shots, 1) / counts.steps).max()
        unit = busiest_rate * counts.steps / meter.beta
        offset = means.at((..., meter.target))
        offset = offset._replace(error=np.hypot(offset.error, counts.least_error / 2))
        if not (-offset.value - 3 * offset.error > _COLD_RELEASE * unit).any():
            return
        self.is_cold = is_cold = meter.score_limit(means) < _COLD_SENSITIVITY * tolerance * unit
        limit = np.broadcast_to(_COLD_LIMIT * tolerance * unit, is_cold.shape)
        margin = self.margins(offset, limit, sides=4)
        is_near = (np.abs(offset.value) + margin < limit) & ~place.is_below & ~place.is_above
        self.against_target = place._replace(
            offset=Means(*(np.where(is_cold, *parts) for parts in zip(offset, place.offset, strict=True))),
            margin=np.where(is_cold, margin, place.margin),
            limit=np.where(is_cold, limit, place.limit),
            is_within=place.is_within | (is_cold & is_near),
        )

    def at(self, start: int, rung: int) -> Temperature | None:
        beta, low, high = self.ends
        return temperature_of(beta.item(start, rung), low.item(start, rung), high.item(start, rung))

    def pooled(self, rung: int) -> Temperature | None:
        """A cold state that gives no reading is given the β that its hottest start had clearly passed on the way."""
        found = self._pooled_root(rung)
        if not self.is_cold[:, rung].all() or (found is not None and found.low is not None):
            return found
        hottest = int(np.nanmin(self.against_target.offset.value / self.counts.steps, axis=1).argmin())
        bound = float(np.fmax.reduce(self._thermometer.lower_bound(self.scores.means.at((hottest, slice(rung + 1))))))
        return Temperature(bound, bound, None) if bound > 0 else found

    def _pooled_root(self, rung: int) -> Temperature | None:
        scores, known = self.scores, ~np.isnan(self.means.value[:, rung])
        if not known.any():
            return None
        shots = self.counts.shots[known, rung, None].astype(float)
        pooled = scores.means.at((known, rung)).pooled(shots, self.counts.is_paired[rung])
        root, low, high = self._thermometer.solve(pooled)
        lows, highs = scores.low[known, rung], scores.high[known, rung]
        if (lows[:, None] > highs).any() or np.isnan(scores.beta[known, rung]).any():
            low, high = np.minimum(low, lows.min()), np.maximum(high, highs.max())
        return temperature_of(float(root), float(low), float(high))


def temperature_of(root: float, low: float, high: float) -> Temperature | None:
    if math.isnan(root):
        return None
    return Temperature(float(root), None if math.isnan(low) else float(low), None if math.isnan(high) else float(high))


def _cubic_interpolation(nodes: Values) -> tuple[Values, NDArray[np.intp], Values]:
    """Points between the nodes, and in a column for each, its four nearest nodes and their Lagrange weights."""
    points = np.interp(
        np.arange((len(nodes) - 1) * _POINTS_BETWEEN + 1) / _POINTS_BETWEEN, np.arange(len(nodes)), nodes
    )
    first = np.clip(np.arange(len(points)) // _POINTS_BETWEEN - 1, 0, len(nodes) - 4)
    neighbours = first[:, None] + np.arange(4)
    near, weights = nodes[neighbours], np.ones((len(points), 4))
    for own in range(4):
        for other in set(range(4)) - {own}:
            weights[:, own] *= (points - near[:, other]) / (near[:, own] - near[:, other])
    return points, neighbours.T.copy(), weights.T.copy()
