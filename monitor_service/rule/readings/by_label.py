"""Temperature and current by label, which maps a device."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from monitor_service.limits import MAX_DECLARED_LABELS
from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values
from monitor_service.model.verdict import Current, LabelReading
from monitor_service.rule.readings.margins import errors_needed
from monitor_service.rule.readings.means import Means, UnitSums, summed_by
from monitor_service.rule.readings.thermometer import Thermometer, temperature_of

FEWEST_EVENTS = 30
# With fewer labels there is no crowd to stand out from.
_FEWEST_LABELS = 4
# From the median of absolute deviations to the standard deviation of a normal distribution.
_DEVIATION_PER_MEDIAN = 1.4826


class LabelScores(NamedTuple):
    """What the labels read in one rung, over all starts.

    Attributes:
        scores: By label, the mean of ψ per step and shot. A last axis has ψ at β(1 - τ), at β and at β(1 + τ).
        events: By label.
    """

    scores: Means
    events: NDArray[np.int64]
    shots: float


class LabelSums:
    """Sums over independent units, with a row for each label. The features are the scores, if any, and then omega."""

    def __init__(self, config: RunConfig, thermometer: Thermometer | None) -> None:
        self._config, self._thermometer = config, thermometer
        self._sums = UnitSums(1 + (len(thermometer.trials) if thermometer else 0))
        self._sizes = np.zeros(3)
        self._events = np.zeros(0, np.int64)

    def add_units(self, sizes: Values) -> None:
        self._sizes += [len(sizes), sizes.sum(), (sizes * sizes).sum()]

    def add(self, label: NDArray[np.int64], unit: NDArray[np.int64], sizes: Values, features: Values) -> None:
        """Events of whole units. `unit` gives each one's place in `sizes`."""
        if not len(label):
            return
        label = np.minimum(label, MAX_DECLARED_LABELS)
        rows = max(len(self._events), int(label.max()) + 1)
        earlier, self._events = self._events, np.bincount(label, minlength=rows)
        self._events[: len(earlier)] += earlier
        self._sums.grow(rows)
        cells, places = np.unique(unit * rows + label, return_inverse=True)
        self._sums.add_totals(cells % rows, sizes[cells // rows], summed_by(places, len(cells), features))

    def scores(self, steps: float) -> LabelScores | None:
        """None unless there are labels and a thermometer, and enough units. `steps` is as for `readings`."""
        if (meter := self._thermometer) is None or not len(self._events) or self._sizes[0] < self._config.min_batches:
            return None
        self._sums.sizes[:] = self._sizes
        value, error, units = self._sums.means().at((..., [meter.low, meter.target, meter.high]))
        return LabelScores(Means(value / steps, error / steps, units), self._events.copy(), float(self._sizes[1]))

    def readings(self, steps: float) -> tuple[LabelReading, ...]:
        """`steps` is the length of the window that a unit of size covers."""
        self._sums.sizes[:] = self._sizes
        (labels,) = ((self._events >= FEWEST_EVENTS) & (self._sizes[0] >= 3)).nonzero()
        if not len(labels):
            return ()
        means = self._sums.means().at(labels)
        current = Means(means.value[:, -1] / steps, means.error[:, -1] / steps, means.units[:, -1])
        margin = current.error * errors_needed(self._config, current.units, current.error, 4 * current.error, sides=2)
        temperatures = [None] * len(labels)
        if self._thermometer is None:
            odd = self._stand_out(current, self._config.memory_tolerance * float(np.abs(current.value).mean()))
        else:
            scores = means.at((..., slice(-1)))
            ends = self._thermometer.solve(scores)
            temperatures = [temperature_of(*each) for each in zip(*ends, strict=True)]  # type: ignore[misc]
            odd = self._stand_out(self._as_means(scores, *ends), self._thermometer.limit)
        currents = map(
            Current, current.value.tolist(), (current.value - margin).tolist(), (current.value + margin).tolist()
        )
        columns = labels.tolist(), self._events[labels].tolist(), temperatures, currents, odd.tolist()
        return tuple(LabelReading(*row) for row in zip(*columns, strict=True))

    def _as_means(self, scores: Means, root: Values, low: Values, high: Values) -> Means:
        """Temperatures with standard errors, from the side of each interval that faces the other labels."""
        assert self._thermometer is not None
        if np.isnan(root).all():
            return Means(root, root, scores.units[:, 0])
        half_width = np.where(root > np.nanmedian(root), root - low, high - root)
        with np.errstate(all="ignore"):
            errors_in_it = (self._thermometer.margins(scores, sides=2) / scores.error)[:, self._thermometer.target]
        return Means(root, half_width / errors_in_it, scores.units[:, 0])

    def _stand_out(self, readings: Means, least: float) -> NDArray[np.bool_]:
        """Sites differ a little on a healthy device too, so the scatter among them counts as error."""
        known = ~np.isnan(readings.value)
        if known.sum() < _FEWEST_LABELS:
            return np.zeros(len(known), bool)
        deviations = np.abs(readings.value - np.median(readings.value[known]))
        scatter = _DEVIATION_PER_MEDIAN * np.median(deviations[known])
        # The median has an error of its own.
        error = np.maximum(readings.error, scatter) * np.sqrt(1 + np.pi / 2 / known.sum())
        needed = -stdtrit(np.maximum(readings.units - 1, 2), self._config.alpha / 2 / known.sum())
        return np.asarray(deviations > np.maximum(needed * error, least))
