"""Groups that are not independent draws: a job's shots repeated by a reused seed, or a stuck readout.

Copies in their own order are found by hashing stretches of groups. Those in another order are found by exchangeability:
of the m groups with one outcome in two neighbouring blocks, each is as likely to be in either. With a and b in the two,
(a - b)² / m then has a mean of about 1. Where the second block repeats the first, the sum over outcomes falls short.
This holds for any distribution of outcomes, so it tells copies from the chance repeats of a coarse register.

`CopyGuard` applies that test to blocks of a run's record, and holds the stop. `SeedWatch` applies it to whole results,
whose bounds are known, so that a copy can be left out before it is stored.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from monitor_service.model.batches import GroupBatch, mix
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.guards import Evidence, Guard
from monitor_service.rule.guards.variance import CLICKS_OR_STUCK
from monitor_service.rule.work import Work

# Stretches of this many groups with events are compared. Even a coarse register does not repeat one by chance.
_STRETCH = 48
# The stretches with the smallest hashes are a fair sample that finds a repeat at any distance, in constant memory.
_SAMPLE = 512
_MATERIAL_SHARE = 0.05
# Looking for copies in any order takes a sort, so it is done before a stop, and otherwise as the record doubles.
_GROWTH_BETWEEN_COMPARISONS = 2


class CopyGuard(Guard):
    """Estimates the share of groups that repeat earlier ones. Copies narrow the region and add no information."""

    def __init__(self, *, takes_clicks: bool = False) -> None:
        """With `takes_clicks`, omega may have one value, and so may many groups in a row, with nothing amiss."""
        self._takes_clicks = takes_clicks
        self._prints = np.empty(0, np.uint64)
        self._values = np.empty(0)
        self._hashes = np.empty(0, np.uint64)
        self._counts: NDArray[Any] = np.empty(0)
        self._events = self._stretches = self._stuck = self._free = self._equal = 0
        self._recent = np.zeros(MOST_GROUPS, np.uint32)
        self._recent_kinds = np.zeros(MOST_GROUPS, np.uint16)
        self._groups = self._compared_groups = 0
        self._shuffled_share = 0.0

    def adding(self, batch: GroupBatch, start_numbers: NDArray[np.int64]) -> Work[None]:
        starts = (batch.size.cumsum() - batch.size)[batch.size > 0]
        if not len(starts):
            return
        yield
        hashes = batch.hashes()
        yield
        if batch.pair is not None:
            # With many shots, the starts of a pair have an event in every round of their schedule, and so look alike.
            # With one fixed splitting so do all the pairs, but for their weights.
            hashes = np.where(batch.pair > 0, mix(batch._outcome_hashes() + start_numbers.astype(np.uint64)), hashes)
        new_prints = hashes[batch.size > 0]
        self._remember(new_prints, _kinds(batch, start_numbers)[batch.size > 0])
        if self._takes_clicks and 2 * (new_prints[1:] == new_prints[:-1]).sum() >= len(new_prints) - 1:
            return
        yield
        prints = np.concatenate([self._prints, new_prints])
        # A group has a value only if all its events do. A fixed start can settle the first event of every shot.
        least, greatest = (extreme.reduceat(batch.omega, starts) for extreme in (np.minimum, np.maximum))
        values = np.concatenate([self._values, np.where(least == greatest, least, np.nan)])
        self._prints, self._values = prints[1 - _STRETCH :], values[1 - _STRETCH :]
        self._events += len(batch.omega)
        if len(prints) < _STRETCH:
            return
        yield
        hashes = _stretch_hashes(prints)
        yield
        equal = values[1:] == values[:-1]
        running = np.concatenate([[0], equal.cumsum()])
        stuck = running[_STRETCH - 1 :] - running[: 1 - _STRETCH] == _STRETCH - 1
        self._stretches += len(hashes)
        self._stuck += int(batch.size[batch.size > 0][-len(stuck) :] @ stuck)
        self._free += int((~stuck).sum())
        self._equal += int(equal[_STRETCH - 2 :][~stuck].sum())
        if len(self._hashes) == _SAMPLE:
            hashes = hashes[hashes <= self._hashes[-1]]
        kept, where = np.unique(np.concatenate([self._hashes, hashes]), return_inverse=True)
        counts = np.bincount(where, np.concatenate([self._counts, np.ones(len(hashes))]))
        self._hashes, self._counts = kept[:_SAMPLE], counts[:_SAMPLE]

    def preparing(self, evidence: Evidence) -> Work[None]:
        if evidence.passes or self._groups >= _GROWTH_BETWEEN_COMPARISONS * self._compared_groups:
            places = np.arange(max(self._groups - MOST_GROUPS, 0), self._groups) % MOST_GROUPS
            self._shuffled_share = yield from finding_copies(self._recent[places], self._recent_kinds[places])
            self._compared_groups = self._groups

    def warning(self, evidence: Evidence) -> RunWarning | None:
        if not self._stretches:
            return _copy_warning(self._shuffled_share)
        # A value with probability p makes neighbours equal at a rate of at least p².
        by_chance = (self._equal / max(self._free, 1)) ** (_STRETCH / 2) if self._free >= 10 * _STRETCH else 0.0
        share = self._stuck / self._events
        if not self._takes_clicks and share >= _MATERIAL_SHARE / 5 + 3 * by_chance:
            remedy = "check the readout" if self._free else CLICKS_OR_STUCK
            message = f"omega has one value through {share:.0%} of the events; {remedy}"
            return RunWarning(WarningCode.STUCK_READOUT, message, holds_stop=True)
        # The sample's largest hash tells how many different stretches there are, to about 4%. That finds a short
        # cycle whose few stretches the sample has missed.
        different = (
            len(self._hashes) if len(self._hashes) < _SAMPLE else 1.25 * _SAMPLE * 2.0**64 / self._hashes.item(-1)
        )
        share = max(1 - len(self._counts) / self._counts.sum(), 1 - different / self._stretches)
        return _copy_warning(max(share, self._shuffled_share))

    def _remember(self, prints: NDArray[np.uint64], kinds: NDArray[np.uint64]) -> None:
        """Keep the groups' hashes in a ring, where the latest take the places of the oldest."""
        self._groups += len(prints)
        places = np.arange(self._groups - min(len(prints), MOST_GROUPS), self._groups) % MOST_GROUPS
        self._recent[places], self._recent_kinds[places] = prints[-MOST_GROUPS:], kinds[-MOST_GROUPS:]


def _copy_warning(share: float) -> RunWarning | None:
    if share < _MATERIAL_SHARE:
        return None
    message = f"about {share:.0%} of the groups repeat earlier ones; give each job a seed of its own, and send it once"
    return RunWarning(WarningCode.REPEATED_GROUPS, message, holds_stop=True)


def _kinds(batch: GroupBatch, starts: NDArray[np.int64]) -> NDArray[np.uint64]:
    return mix(mix(mix(batch.depth.astype(np.uint64)) + batch.shots.astype(np.uint64)) + starts.astype(np.uint64))


def _stretch_hashes(prints: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash of each stretch, made from two overlapping halves so that every group's place in the stretch counts."""
    length = 1
    while length < _STRETCH:
        shift = min(length, _STRETCH - length)
        prints, length = mix(mix(prints[:-shift]) + prints[shift:]), length + shift
    return prints


# The latest groups that are compared, at 6 bytes each. Jobs that are longer than this are not compared.
MOST_GROUPS = 2**15
_SMALLEST_BLOCK = 16
# In standard errors. The sum is skewed away from this side, so chance gets here less than once in 1e9 looks.
_SHORTFALL = 6.0
# Each block is in two pairs, and the terms of those have a correlation of 1/4.
_NEIGHBOUR_INFLATION = 1.5
# Taking turns among a few starting states makes blocks a little too alike as well.
_LEAST_SHARE_OF_REPEATS = 0.2


def finding_copies(prints: NDArray[np.uint32], kinds: NDArray[np.uint16]) -> Work[float]:
    """The share of groups that clearly repeat a neighbouring block's, at the size of block that shows most, or 0.

    Args:
        prints: A hash of each group's events, in the record's order.
        kinds: A hash of what was chosen for each group, such as its depth. Only groups of one kind are exchangeable.
    """
    # Counted from the end, so that the latest groups fill whole blocks.
    latest_first = prints[kinds.argsort(kind="stable")][::-1]
    yield
    places = latest_first.argsort(kind="stable")
    yield
    is_new = np.concatenate([[True], latest_first[places[1:]] != latest_first[places[:-1]]])
    if is_new.all():
        return 0.0
    outcomes = is_new.cumsum()
    sizes = [2**power for power in range(_SMALLEST_BLOCK.bit_length() - 1, len(prints).bit_length() - 1)]
    # Halfway sizes too, since a job's length is seldom a power of two.
    sizes += [3 * size // 2 for size in sizes if 3 * size <= len(prints)]
    share = 0.0
    for size in sizes:
        yield
        share = max(share, _share_at(size, outcomes, places))
    return share


def _share_at(size: int, outcomes: NDArray[np.int64], places: NDArray[np.int64]) -> float:
    """`outcomes` is sorted, and `places` rises within each outcome."""
    blocks = len(places) // size
    in_whole_block = places < blocks * size
    # A cell is an outcome in a block. The spare number keeps one outcome's last block from touching the next's first.
    cells = (outcomes * (blocks + 1) + places // size)[in_whole_block]
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    cells, counts = cells[starts], np.diff(starts, append=len(cells))
    block, touches_next = cells % (blocks + 1), np.append(np.diff(cells) == 1, False)
    in_next = np.where(touches_next, np.roll(counts, -1), 0)
    has_next = block < blocks - 1
    lacks_previous = (block > 0) & ~np.roll(touches_next, 1)
    first = np.concatenate([counts[has_next], np.zeros(lacks_previous.sum(), int)])
    second = np.concatenate([in_next[has_next], counts[lacks_previous]])

    repeated = first + second > 1
    both = (first + second)[repeated]
    expected = float((2 * size - both).sum() / (2 * size - 1))
    shortfall = expected - float(_pearson(first[repeated], both, 0.5).sum())
    error = math.sqrt(_NEIGHBOUR_INFLATION * 2 * (1 - 1 / both).sum())
    if shortfall <= max(_SHORTFALL * error, _LEAST_SHARE_OF_REPEATS * expected):
        return 0.0
    # An outcome that has no copy is alone in both of the pairs that its block is in.
    return shortfall / (expected + int((~repeated).sum()) / 2)


# The outcomes with the smallest hashes are a fair sample of a result, and the same sample in every result.
_MOST_OUTCOMES = 4096
# The chance that two independent results are said to share shots.
_FALSE_ALARM = 1e-9
_SUSPICIOUS = 0.1
_COMPARED_RESULTS = 100
_TILTS = 2.0 ** np.arange(-6, 14)


class _OutcomeCounts:
    """How often each outcome came in one result."""

    def __init__(self, groups: GroupBatch) -> None:
        hashes, counts = np.unique(groups.hashes(), return_counts=True)
        self._hashes, self._counts = hashes[:_MOST_OUTCOMES].copy(), counts[:_MOST_OUTCOMES].copy()
        self._covered = self._hashes[-1] if len(hashes) > _MOST_OUTCOMES else np.uint64(2**64 - 1)
        self._groups = len(groups)

    def log_chance(self, other: "_OutcomeCounts") -> float:
        """A bound on ln P(independent results agree this well), from the lower tail of Pearson's χ²."""
        covered = min(self._covered, other._covered)
        hashes, where = np.unique(np.concatenate([self._hashes, other._hashes]), return_inverse=True)
        both = np.bincount(where, np.concatenate([self._counts, other._counts])).astype(np.int64)
        ours = np.bincount(where[: len(self._counts)], self._counts, len(hashes))
        kept = (hashes <= covered) & (both > 1)
        both, ours, share = both[kept], ours[kept], self._groups / (self._groups + other._groups)
        statistic = float(_pearson(ours, both, share).sum())
        if statistic >= len(both):
            return 0.0
        # Chernoff's bound for binomial counts, over the chance that such counts add up to this result's size.
        log_bounds = _TILTS * statistic + math.log(3 * math.sqrt(self._groups + other._groups))
        for size, outcomes in zip(*np.unique(both, return_counts=True), strict=True):
            log_bounds += outcomes * _log_transform(size, share)
        return min(float(log_bounds.min()), 0.0)


class SeedWatch:
    """Compares each result with the latest 100 results before it."""

    def __init__(self) -> None:
        self._seen: deque[tuple[str, _OutcomeCounts]] = deque(maxlen=_COMPARED_RESULTS)
        self._streak = 0.0

    def twin_of(self, origin: str, groups: GroupBatch) -> str | None:
        """The origin of an earlier result that this one shares shots with, if there is one."""
        outcomes = _OutcomeCounts(groups)
        chances = [(outcomes.log_chance(earlier), name) for name, earlier in self._seen]
        self._seen.appendleft((origin, outcomes))
        if not chances:
            return None
        # With few outcomes no one pair is proof. Near seeds come in series, so the evidence of neighbours adds up.
        with_last, last = chances[0]
        self._streak = self._streak + with_last if with_last < math.log(_SUSPICIOUS) else 0.0
        log_chance, twin = min([(self._streak, last), *chances])
        return twin if log_chance < math.log(_FALSE_ALARM) else None


def _pearson(ours: NDArray[np.number], both: NDArray[np.int64] | int, share: float) -> NDArray[np.float64]:
    """Pearson's term (a - mp)² / mp(1 - p), where a of an outcome's m groups are in a part with the share p."""
    return np.asarray((ours - both * share) ** 2 / (both * share * (1 - share)), float)


def _log_transform(size: int, share: float) -> NDArray[np.float64]:
    """ln E[exp(-tilt × an outcome's term)] for each tilt, where `size` shots fall to either result at random."""
    # Counts beyond 20 deviations add nothing.
    reach = 10 * math.sqrt(size)
    ours = np.arange(max(0, math.floor(size * share - reach)), min(size, math.ceil(size * share + reach)) + 1)
    log_ways = gammaln(size + 1) - gammaln(ours + 1) - gammaln(size - ours + 1)
    log_chances = log_ways + ours * math.log(share) + (size - ours) * math.log1p(-share)
    return np.asarray(logsumexp(log_chances - np.outer(_TILTS, _pearson(ours, size, share)), axis=1))
