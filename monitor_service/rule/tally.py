"""More of the record than its moments: a histogram of omega, and counts per label."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from monitor_service.limits import MAX_DECLARED_LABELS, MAX_STEP
from monitor_service.model.batches import Batch, GroupBatch, join, largest
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Histogram

# The first events set the width of fine bins, which reach 8 to 16 times as far as most of those events do.
_FIRST_EVENTS = 200
_FINE_BINS = 1024
_ROW = 2 * _FINE_BINS + 3
# What is shown: fine bins merged into at most 2 * 25 + 1, which cover all but a thousandth of the events.
_SHOWN_BINS = 25
_COVERED = 0.999
# An event counts as this many parts, so that weights add up exactly, in any order.
_PARTS = 256
_AT_ONCE, _MOST_WAITING = 1000, 16


def lowest_rung(base_depth: int) -> Fraction:
    """The t from 1 up to 2 of which the base depth is t 2^k."""
    return Fraction(base_depth, 2 ** (base_depth.bit_length() - 1))


class Tally:
    """Counts every event of a run, in constant memory. An ensemble has a row of bins for the steps of each rung.

    Attributes:
        first_seen: The index of the first event with each declared label.
    """

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._events = 0
        self._first = self._first_parts = np.empty(0)
        self._first_rows = np.empty(0, np.int64)
        self._width: float | None = None
        self._fine = np.zeros((1, _ROW), np.int64)
        # Each rung's t, once an ensemble has a group, and its last step.
        self._rungs: list[Fraction] = []
        self._last_steps = np.empty(0, np.int64)
        self._labels: NDArray[np.int64] | None = None
        self.first_seen: dict[int, int] = {}
        self._waiting: list[Batch] = []
        self._waiting_events = 0

    def add(self, batch: Batch) -> None:
        """Counting a few events costs as much as counting a thousand, so small batches wait for company."""
        if not self._rungs and isinstance(batch, GroupBatch) and len(batch):
            lowest = lowest_rung(self._config.base_depth or batch.depth.item(0))
            self._rungs = [lowest * 2**k for k in range(MAX_STEP.bit_length())]
            self._last_steps = np.array([math.floor(t) for t in self._rungs])
        if not len(batch.omega):
            return
        self._waiting.append(batch)
        self._waiting_events += len(batch.omega)
        awaits_labels = len(self.first_seen) < len(self._config.labels)
        if awaits_labels or self._waiting_events >= _AT_ONCE or len(self._waiting) >= _MOST_WAITING:
            self._count_waiting()

    def _count_waiting(self) -> None:
        if not self._waiting:
            return
        batch, self._waiting, self._waiting_events = join(self._waiting), [], 0
        u = batch.omega - self._config.target_center
        if batch.label is not None:
            self._add_labels(batch.label)
        self._events += len(u)
        weight = getattr(batch, "weight", None)
        parts = None if weight is None else np.rint(weight * _PARTS)
        rows = self._last_steps.searchsorted(batch.step) if isinstance(batch, GroupBatch) else np.zeros(len(u), int)
        if self._width is None:
            self._first_rows = rows = np.concatenate([self._first_rows, rows])
            parts = np.concatenate([self._first_parts, np.full(len(u), _PARTS) if parts is None else parts])
            self._first = u = np.concatenate([self._first, u])
            self._first_parts = parts
            if len(u) < _FIRST_EVENTS:
                return
            self._width = self._fine_width(u[:_FIRST_EVENTS])
            self._first = self._first_parts = np.empty(0)
            self._first_rows = np.empty(0, np.int64)
        counts = _count(u, rows, self._width, parts, len(self._fine))
        counts[: len(self._fine)] += self._fine
        self._fine = counts

    @property
    def label_counts(self) -> tuple[int, ...]:
        self._count_waiting()
        return () if self._labels is None else tuple(self._labels.tolist())

    def histogram(self, depth: int | None) -> Histogram:
        """Of the events in the steps of the rung at a depth, and in later steps. With no depth, of every event."""
        self._count_waiting()
        width = self._width or self._fine_width(self._first)
        by_rung = self._fine if self._width else _count(self._first, self._first_rows, width, self._first_parts, 1)
        rung = 0 if depth is None else sum(math.ceil(t) < depth for t in self._rungs)
        parts = by_rung[rung:].sum(axis=0)
        counts = np.maximum(parts + _PARTS // 2, 0) // _PARTS
        fine, middle = counts[1:-1], _FINE_BINS
        outwards = (fine[middle:] + np.concatenate([[0], fine[:middle][::-1]])).cumsum()
        reach = int(outwards.searchsorted(_COVERED * outwards[-1]))
        # An odd number of fine bins to a bin keeps one bin centred on C.
        merged = max(1, math.ceil(reach / _SHOWN_BINS)) | 1
        side = min(-(-reach // merged), (middle - merged // 2) // merged)
        low, high = middle - merged // 2 - side * merged, middle + merged // 2 + side * merged + 1
        return Histogram(
            center=self._config.target_center,
            bin_width=width * merged,
            counts=tuple(fine[low:high].reshape(-1, merged).sum(axis=1).tolist()),
            below=int(counts[0] + fine[:low].sum()),
            above=int(counts[-1] + fine[high:].sum()),
            after_step=self._last_steps.item(rung - 1) if rung else 0,
        )

    def _add_labels(self, labels: NDArray[np.int64]) -> None:
        held = np.zeros(len(self._config.labels), np.int64) if self._labels is None else self._labels
        counts = np.bincount(np.minimum(labels, MAX_DECLARED_LABELS), minlength=len(held))
        if len(self.first_seen) < len(self._config.labels) and (counts[held == 0] > 0).any():
            found, first = np.unique(labels, return_index=True)
            self.first_seen = dict(zip(found.tolist(), (self._events + first).tolist(), strict=True)) | self.first_seen
        counts[: len(held)] += held
        self._labels = counts

    def _fine_width(self, u: NDArray[np.float64]) -> float:
        """A power of two. The configuration's own scale guards against a start that is narrower than what follows."""
        sizes = np.abs(u[u != 0])
        reach = max(float(np.quantile(sizes, 0.95)) if len(sizes) else 0.0, self._config.resolution or 0.0)
        return 2.0 ** math.ceil(math.log2(min(max(reach or 1.0, 1e-200), 1e200) / 128))


def _count(
    u: NDArray[np.float64], rows: NDArray[np.int64], width: float, parts: NDArray[np.float64] | None, least_rows: int
) -> NDArray[np.int64]:
    """Rounding to the nearest bin treats u and -u alike. The two end bins take all that is beyond."""
    nearest = u / width
    np.rint(nearest, out=nearest).clip(-_FINE_BINS - 1, _FINE_BINS + 1, out=nearest)
    bins = nearest.astype(np.int64)
    bins += _FINE_BINS + 1
    if last_row := largest(rows):
        bins += rows * _ROW
    counts = np.bincount(bins, parts, _ROW * max(least_rows, last_row + 1)).astype(np.int64).reshape(-1, _ROW)
    return counts * _PARTS if parts is None else counts
