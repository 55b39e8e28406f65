"""Running sums for one start's whole relaxation curve, in memory that does not grow with the groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.rates import Values
from monitor_service.rule.readings.meter import Window

Steps = NDArray[np.int64]


def edges_of(windows: Sequence[Window]) -> tuple[Steps, Steps]:
    """The steps at which the curve is read, which grow by √2, and the rung that each lies in.

    >>> edges_of([Window(1, 0, 1), Window(2, 1, 2), Window(4, 2, 4), Window(8, 4, 8)])
    (array([1, 2, 3, 4, 6, 8]), array([0, 1, 2, 2, 3, 3]))
    """
    rung_by_edge = {
        edge: rung
        for rung, window in enumerate(windows)
        for edge in (round(window.last / math.sqrt(2)), window.last)
        if edge > window.after
    }
    return np.array(list(rung_by_edge), np.int64), np.array(list(rung_by_edge.values()), np.int64)


class CurveMeans(NamedTuple):
    """Means per shot, with two columns for each edge: the heat since the edge before, and the energy at the edge.

    Attributes:
        value: By column. It is NaN where no group has the column.
        covariance: Of those means.
        groups: By column, the effective number of groups.
        shots: By column.
    """

    value: Values
    covariance: Values
    groups: Values
    shots: Values


class CurveSums:
    """Groups differ in depth, so each column has its own groups.

    Group g has the total s[g, i] over its n[g, i] shots in column i, and n[g, i] = 0 where it lacks the column. Then
    m[i] = Σs / Σn, and Cov(m[i], m[j]) = Σ_g (s[g, i] - n[g, i] m[i]) (s[g, j] - n[g, j] m[j]) / (Σn[i] Σn[j]).
    An instance never changes, so a checkpoint can keep one for as long as it likes.
    """

    def __init__(self, totals: Values | None = None, products: Values | None = None) -> None:
        #: By (s, n) and column, the sum over the groups; and the same for every product of two of those.
        self._totals = np.zeros((2, 0)) if totals is None else totals
        self._products = np.zeros((2, 0, 2, 0)) if products is None else products

    @classmethod
    def side_by_side(cls, parts: Sequence["CurveSums"]) -> "CurveSums":
        """From sums that have no group in common. Column i of part k becomes column i × len(parts) + k."""
        count, columns = len(parts), max(part._totals.shape[1] for part in parts)
        totals, products = np.zeros((2, columns * count)), np.zeros((2, columns * count) * 2)
        for at, part in enumerate(parts):
            own = slice(at, part._totals.shape[1] * count, count)
            totals[:, own], products[:, own, :, own] = part._totals, part._products
        return cls(totals, products)

    def plus(self, totals: Values, shots: Values) -> "CurveSums":
        """With more groups. The arguments are by group and column, and may have more columns than before."""
        both, (_, held), columns = np.hstack([totals, shots]), self._totals.shape, totals.shape[1]
        sums, products = both.sum(axis=0).reshape(2, columns), (both.T @ both).reshape(2, columns, 2, columns)
        sums[:, :held] += self._totals
        products[:, :held, :, :held] += self._products
        return CurveSums(sums, products)

    def means(self, columns: int) -> CurveMeans:
        whole = self.plus(*np.zeros((2, 0, columns)))
        (total, shots), products = whole._totals, whole._products
        squares, mixed, shot_squares = products[0, :, 0], products[1, :, 0], products[1, :, 1]
        has_shots = shots > 0
        divisor = np.where(has_shots, shots, 1)
        mean = total / divisor
        shifts = mean[:, None] * mixed
        residuals = squares - shifts - shifts.T + np.outer(mean, mean) * shot_squares
        groups = shots * shots / np.maximum(shot_squares.diagonal(), 1)
        scale = np.sqrt(groups / np.maximum(groups - 1, 1)) / divisor
        return CurveMeans(np.where(has_shots, mean, np.nan), residuals * np.outer(scale, scale), groups, shots)
