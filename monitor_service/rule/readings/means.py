"""Means over independent units, with their standard errors, from running sums."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.rates import Values

Flags = NDArray[np.bool_]

# Making a sparse matrix costs as much as adding up this many values without one.
_FEW_VALUES = 20_000


class Means(NamedTuple):
    """Arrays of one shape. A value that the record does not give is NaN, and then fails every comparison.

    Attributes:
        units: The effective number of independent units behind each.
    """

    value: Values
    error: Values
    units: Values

    def at(self, index: Any) -> "Means":
        return Means(self.value[index], self.error[index], self.units[index])

    def only(self, known: Flags) -> "Means":
        return Means(np.where(known, self.value, np.nan), np.where(known, self.error, np.nan), self.units)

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
        before = np.full((3, *self.value.shape), np.nan)
        before[..., 1:] = self.at((..., slice(-1)))
        return Means(self.value - before[0], np.hypot(self.error, before[1]), np.fmin(self.units, before[2]))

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

    def __init__(self, features: int, rows: int = 0) -> None:
        #: By row: G, Σn and Σn².
        self.sizes = np.zeros((rows, 3))
        #: By row: Σs, Σs² and Σns, for each feature.
        self.totals = np.zeros((rows, 3, features))

    @classmethod
    def joined(cls, parts: Sequence["UnitSums"]) -> "UnitSums":
        """A copy of the rows of each part in turn."""
        whole = cls(0)
        whole.sizes = np.concatenate([part.sizes for part in parts])
        whole.totals = np.concatenate([part.totals for part in parts])
        return whole

    def grow(self, rows: int) -> None:
        if (more := rows - len(self.sizes)) > 0:
            self.sizes = np.concatenate([self.sizes, np.zeros((more, 3))])
            self.totals = np.concatenate([self.totals, np.zeros((more, *self.totals.shape[1:]))])

    def add_sizes(self, sizes: Values) -> None:
        """By unit and row. A unit that has no part in a row has the size 0 there."""
        self.sizes += np.array([sizes > 0, sizes, sizes * sizes]).sum(axis=1).T

    def add_totals(self, rows: NDArray[np.int64], sizes: Values, totals: Values) -> None:
        """The totals that are not 0: for each, its row, its unit's size, and a value for each feature."""
        terms = np.concatenate([totals, totals * totals, totals * sizes[:, None]], axis=1)
        self.totals += summed_by(rows, len(self.sizes), terms).reshape(self.totals.shape)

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
        return Means(mean, error, units.repeat(mean.shape[1], axis=1))


def summed_by(places: NDArray[np.int64], count: int, rows: Values) -> Values:
    """Rows, added up by their places. They are added in order, so the bits never depend on threads."""
    if rows.size < _FEW_VALUES:
        width = rows.shape[1]
        cells = (places * width)[:, None] + np.arange(width)
        return np.bincount(cells.ravel(), rows.ravel(), count * width).astype(float, copy=False).reshape(count, width)
    from scipy.sparse import csc_array  # Runs that take no readings need not wait for it.

    entries = np.ones(len(places))
    return np.asarray(csc_array((entries, places, np.arange(len(places) + 1)), shape=(count, len(places))) @ rows)


def any_start(flags: Flags) -> Flags:
    """By rung, whether a flag is set for some start, or for some pair of starts."""
    return np.asarray(flags.any(axis=0))


def every_start(flags: Flags) -> Flags:
    return np.asarray(flags.all(axis=0))


def from_there_on(flags: Flags) -> Flags:
    """By rung, whether a flag is set at that rung or at a deeper one."""
    return np.asarray(np.logical_or.accumulate(flags[::-1])[::-1])
