"""Wild values, which swell Λ and so shrink every distance that is measured by it.

The guard works on sums of powers of u, kept apart by the magnitude of u. From them it finds the bulk of the record,
however many wild values there are, and sees what the rule would make of the bulk alone.
"""

import math
from array import array
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import largest
from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.geometry import Spread
from monitor_service.rule.guards import Evidence, Guard
from monitor_service.rule.moments import Moments, Record
from monitor_service.rule.work import Work

# Values are far out beyond this many times the bulk's RMS, which a Gaussian record reaches once in 5e8 events,
# provided that the bulk keeps nine tenths of the events.
_FAR = 6.0
_BULK_SHARE = 0.9
# How far values raise the mean of u⁶: enough to look at the bulk alone, and enough to warn in any case.
# One value at 8 deviations in 15,000 doubles it.
_NOTABLE_SWELLING = 1.5
_GROSS_SWELLING = 4.0
# More far values than this may be a real, rare transition, and are enough to estimate its share of Λ.
_FEW = 50
NAMED_EVENTS = 5
# A cold system is mostly at rest, so its real transitions lie far out too. The rate accepts a gain of u with a
# probability of at most exp(-βu), and this is the βu past which a billion events would not hold one.
_LARGEST_GAIN = 25.0
# Any loss is accepted, and one follows each excitation by noise. Losses count as real up to this many times the
# greater of 1/β and σ_E.
_LARGEST_LOSS = 100.0
# How far off target the bulk must be, in standard errors, where the far values are wild and where they may be real.
_BULK_ERRORS, _BULK_ERRORS_IF_REAL = 3.0, 6.0

# Bin k holds the values with 2^(k + _LOWEST - 1) <= u² < 2^(k + _LOWEST); the first also takes all below.
_LOWEST, _BINS = -340, 610
_BLOCK = 1024

Table = NDArray[np.float64]


def magnitude_table(u: NDArray[np.float64]) -> Table:
    """By bin, the sums of the powers 0, 1, 2, 3, 4 and 6 of u, and the count of u > 0. Tables of parts add up."""
    square = u * u
    bins = np.frexp(np.maximum(square, 2.0 ** (_LOWEST - 1)))[1] - _LOWEST
    cube = square * u
    summed = (None, u, square, cube, cube * u, cube * cube, u > 0)
    return np.array([np.bincount(bins, weights, _BINS) for weights in summed], float)


def _wild_warning(config: RunConfig, table: Table, name: Callable[[float], list[str]]) -> RunWarning | None:
    """`name` describes the worst few events with |u| at or above a bound."""
    (used,) = table[0].nonzero()
    lower_edges = np.sqrt(2.0 ** (used + _LOWEST - 1))
    up_to_bin = table[:, used].cumsum(axis=1)
    cut = _end_of_bulk(up_to_bin, lower_edges)
    if cut is None:
        return None
    whole, bulk = up_to_bin[:, -1], up_to_bin[:, cut - 1]
    if whole[5] < _NOTABLE_SWELLING * bulk[5]:
        return None
    far = int(whole[0] - bulk[0])
    may_be_real = _are_possible(config, lower_edges[cut:], table[6, used[cut:]] > 0)
    swells = config.rule == "ellipsoid" and config.calibrated_covariance is None
    noise = (_BULK_ERRORS_IF_REAL if may_be_real else _BULK_ERRORS) / math.sqrt(bulk[0])
    hides = swells and _distance(bulk) > max(config.tolerance, noise)
    if hides and may_be_real:
        # A record that is still relaxing is off target with them too, and then they hide nothing.
        hides = _distance(whole) <= 2 * config.tolerance
    # A bulk with no spread and many values beside it is a coarse register that is mostly at C.
    gross = whole[5] >= _GROSS_SWELLING * bulk[5] and (far <= _FEW or bulk[2] > 0)
    if not hides and (may_be_real or not gross):
        return None
    named = name(lower_edges[cut])
    events = ", ".join(named) + (f" and {far - len(named):,} more" if far > len(named) else "")
    effect = "they swell Λ" if swells else "they widen the region"
    if hides:
        effect += ", and the rest is off target"
    return RunWarning(
        WarningCode.WILD_VALUES,
        f"some values lie far outside the rest: {events}; {effect}. Check the readout",
        holds_stop=bool(hides or (swells and far <= _FEW)),
    )


def _end_of_bulk(up_to_bin: Table, lower_edges: NDArray[np.float64]) -> int | None:
    """The first bin that is far from the events below it, where those are most of the record."""
    count, squares = up_to_bin[0, :-1], up_to_bin[2, :-1]
    is_most = count >= _BULK_SHARE * up_to_bin[0, -1]
    is_far = lower_edges[1:] ** 2 * count >= _FAR**2 * squares
    (cuts,) = (is_most & is_far).nonzero()
    return int(cuts[0]) + 1 if len(cuts) else None


def _are_possible(config: RunConfig, sizes: NDArray[np.float64], has_gain: NDArray[np.bool_]) -> bool:
    """Whether a working sampler could make transitions of these sizes. Without β there is no telling."""
    if not config.beta:
        return False
    largest_loss = _LARGEST_LOSS * max(1 / config.beta, config.resolution or 0.0)
    return bool(sizes[-1] <= largest_loss and (config.beta * sizes[has_gain] <= _LARGEST_GAIN).all())


def _distance(sums: NDArray[np.float64]) -> float:
    first, second, third, fourth, sixth = (sums[1:6] / sums[0]).tolist()
    cross = fourth - first * third
    covariance = ((second - first * first, cross), (cross, sixth - third * third))
    scale = Spread.of(covariance)
    if scale is None:
        return math.inf if first else 0.0
    return math.hypot(*scale.whiten((first, third), covariance)[0])


class RungWildGuard(Guard):
    """For one rung of an ensemble.

    Args:
        table: The rung's `magnitude_table`, which the rung keeps up to date.
        extremes: The rung's largest values, as (-|u|, group, u). The rung updates them in place.
    """

    def __init__(self, config: RunConfig, table: Table, extremes: list[tuple[float, int, float]]) -> None:
        self._config, self._table, self._extremes = config, table, extremes

    def warning(self, evidence: Evidence) -> RunWarning | None:
        return _wild_warning(self._config, self._table, self._name)

    def _name(self, bound: float) -> list[str]:
        center = self._config.target_center
        return [f"group {at} (omega = {center + u:.6g})" for _, at, u in self._extremes if abs(u) >= bound]


class ChainWildGuard(Guard):
    """For a chain's moving window. It makes tables only once the window's extremes or moments call for them."""

    def __init__(self, record: Record, config: RunConfig, scale_window: Callable[[], Moments]) -> None:
        self._scale_window = scale_window
        self._record = record
        self._config = config
        self._peaks = array("d")
        self._before, self._through = _RunningTable(record), _RunningTable(record)
        self._warning: RunWarning | None = None

    def warning(self, evidence: Evidence) -> RunWarning | None:
        return self._warning

    def preparing(self, evidence: Evidence) -> Work[None]:
        window = self._scale_window()
        start, end = window.start, window.end
        for low in range(len(self._peaks), end // _BLOCK, 64):
            blocks = self._record.column(low * _BLOCK, min(low + 64, end // _BLOCK) * _BLOCK).reshape(-1, _BLOCK)
            self._peaks.extend(np.abs(blocks).max(axis=1).tolist())
            yield
        # The first block may reach back before the window, which can only raise a false suspicion.
        peaks = np.frombuffer(self._peaks[start // _BLOCK :])
        peak = max(largest(peaks), largest(np.abs(self._record.column(end - end % _BLOCK, end))))
        second, sixth = window.covariance[0][0] + window.mean[0] ** 2, window.covariance[1][1] + window.mean[1] ** 2
        # Many far values hide their peak in the RMS, but not in the sixth moment, whose Gaussian value is 15.
        if peak * peak <= _FAR**2 * second and sixth <= 60 * second**3:
            self._warning = None
            return
        table = (yield from self._through.summing(end)) - (yield from self._before.summing(start))
        self._warning = _wild_warning(self._config, table, lambda bound: self._name(start, end, peaks, bound))

    def _name(self, start: int, end: int, peaks: NDArray[np.float64], bound: float) -> list[str]:
        blocks = {*(start // _BLOCK + np.argsort(-peaks, kind="stable")[: NAMED_EVENTS + 1]).tolist(), end // _BLOCK}
        found = []
        for block in blocks:
            low = max(start, block * _BLOCK)
            values = self._record.column(low, min(end, (block + 1) * _BLOCK))
            found += [(low + at, values.item(at)) for at in np.flatnonzero(np.abs(values) >= bound).tolist()]
        worst = sorted(sorted(found, key=lambda event: (-abs(event[1]), event[0]))[:NAMED_EVENTS])
        return [f"index {index} (omega = {self._config.target_center + u:.6g})" for index, u in worst]


class _RunningTable:
    """The table of the record up to an index that never goes back. Subtracting two is safe, bin by bin."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._end = 0
        self._table: Table | float = 0.0

    def summing(self, index: int) -> Work[Table]:
        # Whole blocks, always the same ones, so that the bits do not depend on when this was asked.
        while self._end + 4 * _BLOCK <= index:
            self._table = self._table + magnitude_table(self._record.column(self._end, self._end + 4 * _BLOCK))
            self._end += 4 * _BLOCK
            yield
        return self._table + magnitude_table(self._record.column(self._end, index))
