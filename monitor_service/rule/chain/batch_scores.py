"""A chain's temperature, by batch means, in memory that does not grow with it."""

import math
from array import array

import numpy as np
from numpy.typing import NDArray

from monitor_service.limits import MAX_DECLARED_LABELS
from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values
from monitor_service.model.verdict import LabelReading
from monitor_service.rule.moments import Record
from monitor_service.rule.readings.by_label import LabelSums
from monitor_service.rule.readings.means import Means
from monitor_service.rule.readings.thermometer import Scores, Thermometer
from monitor_service.rule.work import Work

# Neighbouring batches are merged when there are this many, so a batch grows with the record, and outgrows any
# correlation. All of these are powers of two.
_MOST_BATCHES = 128
_FIRST_BATCH = 16
_CHUNK = 2048
# Readings by label are made on request, from at most this many of the latest events.
_LABEL_EVENTS = 2**18


class BatchScores:
    """Scores events only when a reading is asked for. Their batches are fixed, so the bits never depend on when."""

    def __init__(self, config: RunConfig, thermometer: Thermometer, record: Record) -> None:
        self._config, self._thermometer, self._record = config, thermometer, record
        self._labels = array("H")
        self._batch = _FIRST_BATCH
        self._totals = np.zeros((0, 2 * len(thermometer.trials)))
        self._latest: tuple[tuple[int, int, int], Scores] | None = None

    def add_labels(self, labels: NDArray[np.int64]) -> None:
        self._labels.frombytes(np.minimum(labels, MAX_DECLARED_LABELS).astype(np.uint16).tobytes())

    def scoring(self, end: int) -> Work[Scores | None]:
        """The scores of the whole batches in the window that ends at an index, or None. The index may not go back."""
        config = self._config
        while (room := (end - config.burn_in) // self._batch - len(self._totals)) > 0:
            yield from self._extending(min(room, _MOST_BATCHES - len(self._totals)))
        first = math.ceil(config.discard_fraction * len(self._totals))
        batches = len(self._totals) - first
        if batches < config.min_batches or batches * self._batch < config.min_scale_events:
            return None
        key = self._batch, first, batches
        if self._latest is None or self._latest[0] != key:
            window = self._totals[first:] / self._batch
            error = window.std(axis=0, ddof=1) / math.sqrt(batches)
            means = Means(window.mean(axis=0), error, np.full(len(error), float(batches)))
            self._latest = key, Scores(self._thermometer, means.at((None, None)))
        return self._latest[1]

    def reading_labels(self, end: int, steps_per_event: float) -> Work[tuple[LabelReading, ...]]:
        start = max(self._config.burn_in + (end - self._config.burn_in) // 5, end - _LABEL_EVENTS)
        if not self._labels or (batch := math.isqrt(max(end - start, 0))) < 3:
            return ()
        sums = LabelSums(self._config, self._thermometer)
        for low in range(end - batch * batch, end, batch * 8):
            high = min(low + batch * 8, end)
            omega, sizes = self._omega(low, high), np.ones((high - low) // batch)
            labels = np.frombuffer(self._labels[low:high], np.uint16).astype(np.int64)
            sums.add_units(sizes)
            sums.add(
                labels,
                np.arange(high - low) // batch,
                sizes,
                np.column_stack([self._thermometer.scores(omega)[0], omega]),
            )
            yield
        return sums.readings(batch * steps_per_event)

    def _extending(self, batches: int) -> Work[None]:
        start = self._config.burn_in + len(self._totals) * self._batch
        end, piece = start + batches * self._batch, min(self._batch, _CHUNK)
        chunks = []
        for low in range(start, end, _CHUNK):
            chunks.append(self._sums(low, min(low + _CHUNK, end), piece))
            yield
        pieces = np.concatenate(chunks)
        self._totals = np.concatenate([self._totals, pieces.reshape(batches, -1, pieces.shape[1]).sum(axis=1)])
        if len(self._totals) == _MOST_BATCHES:
            self._totals, self._batch = self._totals[::2] + self._totals[1::2], 2 * self._batch

    def _sums(self, start: int, end: int, piece: int) -> Values:
        scores, u = self._thermometer.scores(self._omega(start, end))
        both = (part.reshape(-1, piece, part.shape[1]).sum(axis=1) for part in (scores, scores * u * u))
        return np.hstack(list(both))

    def _omega(self, start: int, end: int) -> Values:
        return self._record.column(start, end) + self._config.target_center
