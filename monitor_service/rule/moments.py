"""Batch means and covariances of Y = (u, u³), u = omega - C, over windows whose two ends both move.

A difference of running sums lets a discarded 1e6 wipe out the digits of every later window. Here the sums run outwards
from a *pivot* that lies inside all windows, backwards to its left and forwards to its right, so a window's sum is made
of its own events alone. The pivot is the index with the most trailing zero bits that the windows share. It thus
depends on the windows only, not on how events arrived, and it moves seldom enough that rebuilding is O(1) per event.
"""

from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.config import Matrix, Vector
from monitor_service.rule.work import Work

# Sums are taken about the median of this many events from the pivot on. That keeps the digits of a record far from C,
# and gives a constant record a variance of exactly 0.
_REFERENCE_EVENTS = 9
# Sums of products are kept for every 32nd event, and the rest added up when asked for: under a byte per event.
_BLOCK = 32
# Temporaries of this many events stay in the cache.
_CHUNK = 256 * _BLOCK
_ROWS_FREED = 2**18
# A difference that is less than this share of its terms has fewer than ten good digits.
_MOST_CANCELLED = 1e-5

Indices = NDArray[np.int64]


class Record:
    """The values of u, at 8 bytes each."""

    def __init__(self) -> None:
        # Grows by realloc, so a long record is never in memory twice. A live view would block that: only copies leave.
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values)

    def extend(self, values: NDArray[np.float64]) -> None:
        self._values.frombytes(values.view(np.uint8).data)

    def floats(self, start: int, end: int) -> "array[float]":
        return self._values[start:end]

    def column(self, start: int, end: int) -> NDArray[np.float64]:
        return np.frombuffer(self._values[start:end])

    def at(self, indices: Indices) -> NDArray[np.float64]:
        return np.frombuffer(self._values).take(indices)


class Moments(NamedTuple):
    """The mean of Y and a covariance, over the events from `start` up to `end`."""

    start: int
    end: int
    mean: Vector
    covariance: Matrix


class ManyMoments(NamedTuple):
    """By window: the mean of Y as a complex number, and a covariance, or NaN where rounding may have spoilt that."""

    mean: NDArray[np.complex128]
    xx: NDArray[np.float64]
    xy: NDArray[np.float64]
    yy: NDArray[np.float64]


class WindowSums:
    """Partial sums of a record about one pivot. Y is held as the complex number u + i u³, so one pass does both."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._pivot = -1
        self._sums = np.empty(0, np.complex128)
        self._left_products = self._right_products = np.empty((0, 3))

    def covering(self, earliest: int, latest: int, end: int) -> Work[None]:
        """Prepare for windows that start from `earliest` to `latest` and stop at `end`. None of these may go back."""
        high = end - _REFERENCE_EVENTS
        pivot = _roundest(min(latest, high), high)
        if pivot != self._pivot:
            yield from self._rebuilding(earliest, pivot)
        if end > self._filled:
            yield from self._filling_right(min(len(self._record), self._origin + len(self._sums) - 1))

    def covers(self, latest: Indices, end: Indices) -> NDArray[np.bool_]:
        """Which of some later windows are prepared for already."""
        return (latest <= self._pivot) & (end <= self._filled)

    def batch_means(self, end: int, batches: int, batch_size: int) -> Moments:
        """The mean and the long-run covariance Σ = b / (a - 1) Σ_k (mean_k - mean)(mean_k - mean)ᵀ, in O(a)."""
        window = batches * batch_size
        last = end - self._origin
        edges = self._sums[last - window : last + 1 : batch_size].copy()
        total = edges.item(batches) - edges.item(0)
        deviations = edges[1:] - edges[:-1]
        deviations -= total / batches
        pairs = deviations.view(np.float64).reshape(batches, 2)
        (xx, xy), (_, yy) = pairs.T.dot(pairs).tolist()
        return self._moments(end - window, end, total, xx, xy, yy, batch_size * (batches - 1))

    def sample_moments(self, starts: tuple[int, ...], end: int) -> list[Moments]:
        """The mean and the sample covariance of the window from each start, in O(1)."""
        end_sum = self._sums.item(end - self._origin)
        end_xx, end_xy, end_yy = self._products_to(end)
        moments = []
        for start in starts:
            count = end - start
            total = end_sum - self._sums.item(start - self._origin)
            x, y = total.real, total.imag
            xx, xy, yy = self._products_to(start)
            xx, xy, yy = xx + end_xx - x / count * x, xy + end_xy - x / count * y, yy + end_yy - y / count * y
            moments.append(self._moments(start, end, total, max(xx, 0.0), xy, max(yy, 0.0), count - 1))
        return moments

    def many_batch_means(self, ends: Indices, batches: Indices, batch_sizes: Indices) -> ManyMoments:
        """`batch_means` for several windows at once, to within rounding."""
        # A window with fewer batches than another is padded with empty ones.
        back = np.minimum(np.arange(batches.max() + 1), batches[:, None])
        back *= batch_sizes[:, None]
        edges = self._sums.take(np.subtract((ends - self._origin)[:, None], back, out=back))
        batch_sums = edges[:, :-1] - edges[:, 1:]
        products = _sums_of_products(batch_sums.real, batch_sums.imag)
        totals = edges[:, 0] - edges[:, -1]
        covariance = _centred(products, totals, batches) / (batch_sizes * (batches - 1))
        return ManyMoments(self._reference + totals / (batches * batch_sizes), *covariance)

    def many_sample_moments(self, starts: Indices, ends: Indices) -> ManyMoments:
        """`sample_moments` for several windows at once, to within rounding."""
        totals, counts = self._sums[ends - self._origin] - self._sums[starts - self._origin], ends - starts
        products = self._many_products_to(starts, self._left_products, -1)
        products += self._many_products_to(ends, self._right_products, 1)
        return ManyMoments(self._reference + totals / counts, *(_centred(products, totals, counts) / (counts - 1)))

    def _many_products_to(self, indices: Indices, table: NDArray[np.float64], side: int) -> NDArray[np.float64]:
        blocks, rests = np.divmod(side * (indices - self._pivot), _BLOCK)
        places = np.arange(_BLOCK)
        u = self._record.at(indices[:, None] + np.minimum(places, rests[:, None]) * -side - (side > 0))
        is_counted = places < rests[:, None]
        x, y = (u - self._reference.real) * is_counted, (u * u * u - self._reference.imag) * is_counted
        return np.asarray(table[blocks].T + _sums_of_products(x, y))

    def _moments(self, start: int, end: int, total: complex, xx: float, xy: float, yy: float, divisor: int) -> Moments:
        mean = self._reference + total / (end - start)
        cross = xy / divisor
        return Moments(start, end, (mean.real, mean.imag), ((xx / divisor, cross), (cross, yy / divisor)))

    def _products_to(self, index: int) -> tuple[float, float, float]:
        """The sums of xx, xy and yy over the events between the pivot and `index`, on either side."""
        blocks, rest = divmod(abs(index - self._pivot), _BLOCK)
        if index < self._pivot:
            xx, xy, yy = self._left_products[blocks].tolist()
        else:
            xx, xy, yy = self._right_products[blocks].tolist()
            index -= rest
        x0, y0 = self._reference.real, self._reference.imag
        for u in self._record.floats(index, index + rest):
            x, y = u - x0, u * u * u - y0
            xx += x * x
            xy += x * y
            yy += y * y
        return xx, xy, yy

    def _rebuilding(self, origin: int, pivot: int) -> Work[None]:
        for table in (self._sums, self._left_products, self._right_products):
            yield from _freeing(table)
        middle = sorted(self._record.floats(pivot, pivot + _REFERENCE_EVENTS))[_REFERENCE_EVENTS // 2]
        self._reference = complex(middle, middle * middle * middle)
        self._origin, self._pivot, self._filled = origin, pivot, pivot
        # A pivot with more trailing zeros takes over within this many events. Pages not yet written cost no memory.
        room = (pivot & -pivot) + _REFERENCE_EVENTS
        self._sums = np.empty(pivot - origin + room + 1, np.complex128)
        self._left_products = np.empty(((pivot - origin) // _BLOCK + 1, 3))
        self._right_products = np.empty((room // _BLOCK + 1, 3))
        self._sums[pivot - origin] = self._left_products[0] = self._right_products[0] = 0

        sums = self._sums[pivot - origin :: -1]
        for done in range(0, pivot - origin, _CHUNK):
            u = self._record.column(max(origin, pivot - done - _CHUNK), pivot - done)[::-1]
            self._accumulate(u, sums[done:], self._left_products[done // _BLOCK :], np.subtract)
            yield

    def _filling_right(self, end: int) -> Work[None]:
        # Starts over at the last whole block, whose sums come out the same.
        for start in range(self._filled - (self._filled - self._pivot) % _BLOCK, end, _CHUNK):
            u = self._record.column(start, min(start + _CHUNK, end))
            products = self._right_products[(start - self._pivot) // _BLOCK :]
            self._accumulate(u, self._sums[start - self._origin :], products, np.add)
            yield
        self._filled = end

    def _accumulate(
        self, u: NDArray[np.float64], sums: NDArray[np.complex128], products: NDArray[np.float64], operation: np.ufunc
    ) -> None:
        """Carry both tables on from their first rows. Sums are strictly in order, so any split gives the same bits."""
        x, y = u - self._reference.real, u * u
        y *= u
        y -= self._reference.imag
        # Accumulating in place takes three times as long.
        terms = np.empty(len(u) + 1, np.complex128)
        terms[0], terms.real[1:], terms.imag[1:] = sums[0], x, y
        operation.accumulate(terms, out=sums[: len(terms)])
        if blocks := len(u) // _BLOCK:
            x, y = x[: blocks * _BLOCK].reshape(blocks, _BLOCK), y[: blocks * _BLOCK].reshape(blocks, _BLOCK)
            products = products[: blocks + 1]
            for column, (left, right) in enumerate(((x, x), (x, y), (y, y))):
                np.vecdot(left, right, out=products[1:, column])
            np.add.accumulate(products, out=products)


def _freeing(table: NDArray[Any]) -> Work[None]:
    """Give back most of a table that has no views. Freeing the sums of 17 million events at once can take 25 ms."""
    while table.flags.owndata and len(table) > _ROWS_FREED:
        table.resize((len(table) - _ROWS_FREED, *table.shape[1:]), refcheck=False)
        yield


def _sums_of_products(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rows of sums of xx, xy and yy, along the last axis."""
    return np.array([np.vecdot(x, x), np.vecdot(x, y), np.vecdot(y, y)])


def _centred(products: NDArray[np.float64], totals: NDArray[np.complex128], counts: Indices) -> NDArray[np.float64]:
    """Rows of sums of xx, xy and yy, taken about the means."""
    x, y = totals.real, totals.imag
    centred = products - np.array([x * x, x * y, y * y]) / counts
    centred[:, (centred[::2] <= _MOST_CANCELLED * products[::2]).any(axis=0)] = np.nan
    return np.asarray(centred)


def _roundest(low: int, high: int) -> int:
    """The number from `low` to `high` that has the most trailing zero bits.

    >>> _roundest(65, 100)
    96
    """
    below = max(low - 1, 0)
    # Above the first bit in which they differ, all the numbers in between agree.
    zeros = max((below ^ high).bit_length() - 1, 0)
    return high >> zeros << zeros
