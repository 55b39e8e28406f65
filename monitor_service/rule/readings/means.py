"""Means over independent units, with their standard errors, from running sums."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.rates import Values

Flags = NDArray[np.bool_]


class Means(NamedTuple):
    """Arrays of one shape. A value that the record does not give is NaN, and then fails every comparison.

    Attributes:
        units: The effective number of independent units behind each.
    """

    value: Values
    error: Values
    units: Values

    def at(self, index: object) -> "Means":
        return Means(*(part[index] for part in self))  # type: ignore[call-overload]

    def only(self, known: Flags) -> "Means":
        return self._replace(value=np.where(known, self.value, np.nan), error=np.where(known, self.error, np.nan))

    def pooled(self, weights: Values, is_paired: Flags | np.bool_, covariance: Values | None = None) -> "Means":
        """Over the first axis, whose entries are independent except where `is_paired`.

        Args:
            covariance: By two entries, with 0 for an entry and itself. Without it, paired entries are taken as wholly
                correlated, which can only overstate the error.
        """
        shares = weights / weights.sum(axis=0)
        variance = ((shares * self.error) ** 2).sum(axis=0)
        if covariance is None:
            paired = (shares * self.error).sum(axis=0) ** 2
        else:
            paired = np.maximum(variance + (shares[:, None] * shares * covariance).sum(axis=(0, 1)), 0)
        return Means(
            (shares * self.value).sum(axis=0),
            np.sqrt(np.where(is_paired, paired, variance)),
            np.where(is_paired, self.units.max(axis=0), self.units.sum(axis=0)),
        )

    def changes(self) -> "Means":
        """Along the last axis, each value less the one before it. The first is NaN. Values are taken as independent."""
        before = Means(*(np.concatenate([np.full_like(part[..., :1], np.nan), part[..., :-1]], -1) for part in self))
        return Means(self.value - before.value, np.hypot(self.error, before.error), np.fmin(self.units, before.units))

    def averaged(self, is_paired: Flags) -> "Means":
        """The plain average over the first axis."""
        return self.pooled(np.ones(self.value.shape), is_paired)

    def gaps(self, covariance: Values | None = None) -> "Means":
        """The distance between each two entries of the first axis. Without their covariance they are independent."""
        first, second = each_two(len(self.value))
        error = np.hypot(self.error[first], self.error[second])
        if covariance is not None:
            error = np.sqrt(np.maximum(error**2 - 2 * covariance[first, second], 0))
        units = np.minimum(self.units[first], self.units[second])
        return Means(np.abs(self.value[first] - self.value[second]), error, units)


@cache
def each_two(count: int) -> tuple[NDArray[np.intp], ...]:
    return np.triu_indices(count, 1)


class UnitSums:
    """For each row, such as a rung, and each feature: sums over units of their size n and their total s.

    The mean per unit of size is d = Σs / Σn, and its variance G/(G - 1) Σ(s - n d)² / (Σn)², over G units.
    """

    def __init__(self, features: int) -> None:
        #: By row: G, Σn and Σn².
        self.sizes = np.zeros((0, 3))
        #: By row: Σs, Σs² and Σns, for each feature.
        self.totals = np.zeros((0, 3, features))

    def grow(self, rows: int) -> None:
        if (more := rows - len(self.sizes)) > 0:
            self.sizes = np.pad(self.sizes, ((0, more), (0, 0)))
            self.totals = np.pad(self.totals, ((0, more), (0, 0), (0, 0)))

    def add_sizes(self, sizes: Values) -> None:
        """By unit and row. A unit that has no part in a row has the size 0 there."""
        self.sizes += np.column_stack([(sizes > 0).sum(axis=0), sizes.sum(axis=0), (sizes * sizes).sum(axis=0)])

    def add_totals(self, rows: NDArray[np.int64], sizes: Values, totals: Values) -> None:
        """The totals that are not 0: for each, its row, its unit's size, and a value for each feature."""
        self.totals[:, 0] += summed_by(rows, len(self.sizes), totals)
        self.totals[:, 1] += summed_by(rows, len(self.sizes), totals * totals)
        self.totals[:, 2] += summed_by(rows, len(self.sizes), totals, sizes)

    def means(self) -> Means:
        """By row and feature."""
        count, size, size_squares = self.sizes.T[:, :, None]
        total, squares, products = self.totals.transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            mean = total / size
            residuals = np.maximum(squares - 2 * mean * products + mean * mean * size_squares, 0)
            # A few large units draw the mean towards themselves, so they say only as much as a few units do.
            units = np.fmax(size * size / size_squares, 0)
            units = np.where(2 * units >= count, count, units)
            error = np.sqrt(residuals * units / (units - 1)) / size
        return Means(mean, error, np.broadcast_to(units, mean.shape))


def summed_by(places: NDArray[np.int64], count: int, rows: Values, weights: Values | None = None) -> Values:
    """Rows, added up by their places. They are added in order, so the bits never depend on threads."""
    from scipy.sparse import csc_array  # Runs that take no readings need not wait for it.

    entries = np.ones(len(places)) if weights is None else weights
    return np.asarray(csc_array((entries, places, np.arange(len(places) + 1)), shape=(count, len(places))) @ rows)


def any_start(flags: Flags) -> Flags:
    """By rung, whether a flag is set for some start, or for some pair of starts."""
    return np.asarray(flags.any(axis=0))


def every_start(flags: Flags) -> Flags:
    return np.asarray(flags.all(axis=0))


def from_there_on(flags: Flags) -> Flags:
    """By rung, whether a flag is set at that rung or at a deeper one."""
    return np.asarray(np.logical_or.accumulate(flags[::-1])[::-1])
