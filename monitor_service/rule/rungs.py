"""Running sums for the rungs of an ensemble, in memory that does not grow with the record."""

import math
from bisect import insort
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.geometry import Matrix
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.guards.wild import NAMED_EVENTS, magnitude_table
from monitor_service.rule.region import Estimate


class Window(NamedTuple):
    """The steps of a rung: those after `after`, up to `last`, in the groups that are at least `depth` deep."""

    depth: int
    after: int
    last: int

    @property
    def steps(self) -> int:
        return self.last - self.after


class RungSums:
    """Rung t pools the events with t/2 < step <= t from every group that is at least t deep.

    With n_j the count and s_j the sum of Y = (u, u³) in group j of G, the mean is d = Σ s_j / Σ n_j. Its covariance is
    G/(G - 1) Σ r_j r_jᵀ / (Σ n_j)², with r_j = s_j - n_j d, which the sums of products of (n_j, s_j) give for any d.

    Attributes:
        depth: t, rounded up to whole steps.
        active: The groups that have an event here.
        magnitudes: The table that the wild-value guard reads.
        extremes: The largest values, as (-|u|, group, u).
    """

    def __init__(self, window: Window) -> None:
        self.depth, self.after, self.last = window
        self.groups = self.active = self.shots = self.events = 0
        self.magnitudes = magnitude_table(np.empty(0))
        self.extremes: list[tuple[float, int, float]] = []
        # Of (1, u, u³, u²) less their values at a typical early event: a constant record then has no variance at all.
        self._reference = np.zeros((4, 1))
        self._by_event = np.zeros((4, 4))
        self._by_group = np.zeros((4, 4))

    def add(self, u: NDArray[np.float64], group: NDArray[np.int64]) -> None:
        """Events of whole groups, with each one's group index, in order of that."""
        if not self.events:
            middle = sorted(u[:9].tolist())[min(len(u), 9) // 2]
            self._reference = np.array([[0], [middle], [middle * middle * middle], [middle * middle]])
        square = u * u
        powers = np.array([np.ones(len(u)), u, square * u, square]) - self._reference
        sums = np.add.reduceat(powers, np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1]), axis=1)
        # Not a matrix product, whose bits would depend on the number of threads that BLAS takes.
        self._by_event += np.einsum("in,jn->ij", powers, powers)
        self._by_group += np.einsum("in,jn->ij", sums, sums)
        self.events += len(u)
        self.active += sums.shape[1]
        self.magnitudes += magnitude_table(u)
        bound = self.extremes[-1][0] ** 2 if len(self.extremes) == NAMED_EVENTS else -1.0
        (larger,) = (square > bound).nonzero()
        for at in larger[np.argsort(-square[larger], kind="stable")[:NAMED_EVENTS]].tolist():
            insort(self.extremes, (-abs(u.item(at)), group.item(at), u.item(at)))
        del self.extremes[NAMED_EVENTS:]

    @property
    def effective_groups(self) -> float:
        """(Σ n_j)² / Σ n_j², which is about `active` where groups are alike, and 1 where one has all the events."""
        return self.events**2 / self._by_group.item(0, 0) if self.events else 0.0

    def estimate(self, events: int, groups: int, calibrated: Matrix | None) -> tuple[Estimate, float, float]:
        """The estimate of Y at a point in the whole record, then the mean of u² and its standard error."""
        count = self.events
        mean = self._by_event[0, 1:] / count
        centre = np.column_stack([-mean, np.eye(3)])
        pooled = _matrix(centre @ self._by_event @ centre.T / (count - 1))
        # A few large groups draw the mean towards themselves, so their residuals say only as much as a few groups do.
        batches = self.groups if 2 * self.effective_groups >= self.active else max(round(self.effective_groups), 3)
        long_run = centre @ self._by_group @ centre.T * (batches / (batches - 1) / count)
        first, third, square = (mean + self._reference[1:, 0]).tolist()
        estimate = Estimate(
            events,
            self.depth,
            batches,
            1,
            count,
            (first, third),
            _matrix(long_run),
            pooled,
            calibrated or pooled,
            groups,
        )
        return estimate, square, math.sqrt(max(long_run.item(2, 2), 0) / count)


class Ladder:
    """The rungs t = base * 2^k, from the one that holds step 1 to the deepest that any group reaches."""

    def __init__(self, base_depth: int | None) -> None:
        self.windows: list[Window] = []
        self._next = None if base_depth is None else _lowest_rung(base_depth)

    @property
    def next_depth(self) -> int:
        """The depth that would add a rung."""
        assert self._next is not None
        return math.ceil(self._next)

    def depth_of(self, rung: int) -> int:
        """For a rung that exists, or for the next."""
        return self.windows[rung].depth if rung < len(self.windows) else self.next_depth

    def reach(self, batch: GroupBatch) -> None:
        self._next = self._next or _lowest_rung(batch.depth.item(0))
        deepest = int(batch.depth.max())
        while self._next <= deepest:
            self.windows.append(Window(math.ceil(self._next), math.floor(self._next / 2), math.floor(self._next)))
            self._next *= 2


def add_to_rungs(rungs: list[RungSums], batch: GroupBatch, numbers: NDArray[np.int64], center: float) -> None:
    """`numbers` are the groups' places in the record."""
    u, group = batch.omega - center, np.arange(len(batch)).repeat(batch.size)
    depths, deepest = batch.depth[group], int(batch.depth.max())
    for rung in rungs:
        if rung.depth > deepest:
            break
        reaches = batch.depth >= rung.depth
        rung.groups += int(reaches.sum())
        rung.shots += int(batch.shots @ reaches)
        (inside,) = ((batch.step > rung.after) & (batch.step <= rung.last) & (depths >= rung.depth)).nonzero()
        if len(inside):
            rung.add(u[inside], numbers[group[inside]])


def _lowest_rung(base_depth: int) -> Fraction:
    return Fraction(base_depth, 2 ** (base_depth.bit_length() - 1))


def _matrix(covariance: NDArray[np.float64]) -> Matrix:
    (xx, xy, _), (_, yy, _), _ = covariance.tolist()
    return (max(xx, 0.0), xy), (xy, max(yy, 0.0))
