"""Groups that share a schedule: which they are, and the sums that give the covariance of their readings.

A pair has at most one group for each start and depth. Its groups of half the depth run the second half of the schedule.
So in any one rung the two depths meet different rounds and are independent, and only groups of one depth covary.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import GroupBatch
from monitor_service.model.rates import Values
from monitor_service.rule.readings.curve import CurveSums
from monitor_service.rule.readings.means import Means
from monitor_service.rule.readings.meter import Window

Places = NDArray[np.int64]


class Totals(NamedTuple):
    """By group and column: the shots that have the column, and their total in it."""

    shots: Values
    totals: Values


def pair_places(batch: GroupBatch, starts: Places) -> Places | None:
    """For each group, the place of its pair among the batch's. A group that has no partner is a pair by itself.

    A start that comes again at a like depth begins another pair, which also bounds a pair's length.

    >>> pair_places(GroupBatch(size=[0] * 6, depth=4, pair=[7, 7, 7, 7, 0, 0]), np.array([0, 1, 0, 1, 0, 1]))
    array([0, 0, 1, 1, 2, 3])
    """
    if batch.pair is None:
        return None
    is_first, last_number, members = [], 0, set[tuple[int, int]]()
    for number, start, depth in zip(batch.pair.tolist(), starts.tolist(), batch.depth.tolist(), strict=True):
        member = start, depth.bit_length()
        is_first.append(not number or number != last_number or member in members)
        if is_first[-1]:
            members.clear()
        members.add(member)
        last_number = number
    return np.asarray(np.cumsum(is_first) - 1)


class CrossSums:
    """Sums over pairs for one quantity, by two starts a and b and by rung.

    With the totals s over n shots, and the means m over all N shots of each start, paired or not,
    Cov(m_a, m_b) = Σ (s_a - n_a m_a)(s_b - n_b m_b) / (N_a N_b).
    """

    def __init__(self, starts: int) -> None:
        # Σ s_a s_b, Σ n_a s_b and Σ n_a n_b.
        self._products = np.zeros((3, starts, starts, 0))

    def add(self, shots: Values, totals: Values) -> None:
        """The arguments are by pair, start and rung."""
        factors = (totals, totals), (shots, totals), (shots, shots)
        products = np.array([np.einsum("par,pbr->abr", *each) for each in factors])
        products[..., : self._products.shape[-1]] += self._products
        self._products = products

    def covariance(self, means: Means, shots: Values) -> Values:
        """Of means by start and rung. It is 0 where the starts are the same, or share no pair."""
        squares, mixed, shot_products = self._up_to(shots.shape[1])
        mean = np.nan_to_num(means.value)
        shifts = mean[:, None] * mixed
        residuals = squares - shifts - shifts.swapaxes(0, 1) + mean[:, None] * mean * shot_products
        scale = np.sqrt(means.units / np.maximum(means.units - 1, 1)) / np.maximum(shots, 1)
        return np.asarray(residuals * scale[:, None] * scale * ~np.eye(len(mean), dtype=bool)[..., None])

    def is_shared(self, rungs: int) -> NDArray[np.bool_]:
        """By rung, whether two starts have met in a pair."""
        shot_products = self._up_to(rungs)[2]
        return np.asarray(shot_products[~np.eye(len(shot_products), dtype=bool)].any(axis=0))

    def _up_to(self, rungs: int) -> Values:
        return np.pad(self._products, [(0, 0)] * 3 + [(0, rungs - self._products.shape[-1])])


class PairSums:
    """All that a run keeps of its pairs. It begins with the first of them.

    Args:
        curves: Each start's sums over the groups before that.

    Attributes:
        cross: By the key of each quantity.
        curve: The sums of all starts side by side, with a pair as the unit.
        shared_shots: The shots in groups that have another start beside them.
    """

    def __init__(self, curves: Sequence[CurveSums]) -> None:
        self._starts = len(curves)
        self.cross: dict[tuple[str, str], CrossSums] = {}
        self.curve = CurveSums.side_by_side(curves)
        self.shared_shots = 0
        # By rung: the sums of ω over its window's length, at the end of the shots of its depth and of the next.
        self._lagged: dict[int, CurveSums] = {}

    def copy(self) -> "PairSums":
        """Later pairs do not change the copy. The arrays are shared, since adding replaces them."""
        kept = copy.copy(self)
        kept.cross, kept._lagged = {key: copy.copy(sums) for key, sums in self.cross.items()}, dict(self._lagged)
        return kept

    def add(
        self,
        batch: GroupBatch,
        starts: Places,
        pairs: Places,
        by_rung: Mapping[tuple[str, str], Totals],
        curve: Totals,
        windows: Sequence[Window],
    ) -> None:
        """Whole pairs, with what each group has given to its own start's sums."""
        _, same_depth = np.unique(np.column_stack([pairs, batch.depth]), axis=0, return_inverse=True)
        self.shared_shots += int(batch.shots[np.bincount(same_depth)[same_depth] > 1].sum())
        for key, each in by_rung.items():
            sums = self.cross.setdefault(key, CrossSums(self._starts))
            sums.add(*(self._by_start(same_depth, starts, part) for part in each))
        shots, totals = (self._by_start(pairs, starts, part).swapaxes(1, 2) for part in curve)
        self.curve = self.curve.plus(totals.reshape(len(totals), -1), shots.reshape(len(shots), -1))
        depths = set(batch.depth.tolist())
        for rung, window in enumerate(windows):
            if window.last == window.depth and {window.depth, 2 * window.depth} <= depths:
                self._add_lagged(batch, starts, pairs, rung, window)

    def lagged_gaps(self, windows: Sequence[Window], least_pairs: int, least_total_error: float) -> Means:
        """The distances among the currents at the end of shots of two depths, ordered as `Series.neighbour_gaps`."""
        width = 2 * self._starts
        value, error, units = np.full((3, width, len(windows) - 1), np.nan)
        covariance = np.zeros((width, *value.shape))
        for rung, sums in self._lagged.items():
            means, steps = sums.means(width), windows[rung].steps
            if means.groups.min() >= least_pairs:
                value[:, rung], units[:, rung] = means.value / steps, means.groups
                variance = np.maximum(means.covariance.diagonal(), 0) + (least_total_error / means.shots) ** 2
                error[:, rung], covariance[..., rung] = np.sqrt(variance) / steps, means.covariance / steps**2
        return Means(value, error, units).gaps(covariance)

    def _add_lagged(self, batch: GroupBatch, starts: Places, pairs: Places, rung: int, window: Window) -> None:
        group = np.arange(len(batch)).repeat(batch.size)
        flow = batch.omega * (1 if batch.weight is None else batch.weight)
        late = np.bincount(group, flow * (batch.step > batch.depth[group] - window.steps), len(batch))
        is_at = batch.depth[:, None] == [window.depth, 2 * window.depth]
        shots, totals = (
            self._by_start(pairs, starts, part[:, None] * is_at).swapaxes(1, 2).reshape(-1, 2 * self._starts)
            for part in (batch.shots, late)
        )
        if (is_whole := shots.all(axis=1)).any():
            self._lagged[rung] = self._lagged.get(rung, CurveSums()).plus(totals[is_whole], shots[is_whole])

    def _by_start(self, units: Places, starts: Places, rows: NDArray[np.number]) -> Values:
        """Rows by group, added up by unit and start."""
        summed = np.zeros((units.max() + 1, self._starts, rows.shape[1]))
        np.add.at(summed, (units, starts), rows)
        return summed
