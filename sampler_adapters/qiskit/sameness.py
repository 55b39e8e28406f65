"""Tells that a result's shots have come before, whatever their order."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from monitor_service import GroupBatch

# Results with fewer events than this could match a stretch of a record by chance.
_FEWEST_EVENTS = 100
# The outcomes with the smallest hashes are a fair sample of a result, and the same sample in every result.
_MOST_OUTCOMES = 4096
# The chance that two independent results are said to share shots.
_FALSE_ALARM = 1e-9
_SUSPICIOUS = 0.1
_COMPARED_RESULTS = 100
_TILTS = 2.0 ** np.arange(-6, 14)


class StoredGroups:
    """A run's record. A result was stored as one stretch of it, and a sum of hashes does not depend on their order."""

    def __init__(self, pages: Iterable[GroupBatch]) -> None:
        self._sums = np.concatenate([np.zeros(1, np.uint64), *(page.hashes() for page in pages)]).cumsum()

    def holds(self, groups: GroupBatch) -> bool:
        if len(groups.omega) < _FEWEST_EVENTS or len(groups) >= len(self._sums):
            return False
        stretches = self._sums[len(groups) :] - self._sums[: -len(groups)]
        return bool((stretches == groups.hashes().sum()).any())


class Outcomes:
    """How often each outcome came in one result."""

    def __init__(self, groups: GroupBatch) -> None:
        hashes, counts = np.unique(groups.hashes(), return_counts=True)
        self._hashes, self._counts = hashes[:_MOST_OUTCOMES].copy(), counts[:_MOST_OUTCOMES].copy()
        self._covered = self._hashes[-1] if len(hashes) > _MOST_OUTCOMES else np.uint64(2**64 - 1)
        self._groups = len(groups)

    def log_chance(self, other: "Outcomes") -> float:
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
    """Compares each result with the latest before it."""

    def __init__(self) -> None:
        self._seen: deque[tuple[str, Outcomes]] = deque(maxlen=_COMPARED_RESULTS)
        self._streak = 0.0

    def twin_of(self, origin: str, groups: GroupBatch) -> str | None:
        """The origin of an earlier result that this one shares shots with, if there is one."""
        outcomes = Outcomes(groups)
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
    return np.asarray((ours - both * share) ** 2 / (both * share * (1 - share)), float)


def _log_transform(size: int, share: float) -> NDArray[np.float64]:
    """ln E[exp(-tilt × an outcome's term)] for each tilt, where `size` shots fall to either result at random."""
    # Counts beyond 20 deviations add nothing.
    reach = 10 * math.sqrt(size)
    ours = np.arange(max(0, math.floor(size * share - reach)), min(size, math.ceil(size * share + reach)) + 1)
    log_ways = gammaln(size + 1) - gammaln(ours + 1) - gammaln(size - ours + 1)
    log_chances = log_ways + ours * math.log(share) + (size - ours) * math.log1p(-share)
    return np.asarray(logsumexp(log_chances - np.outer(_TILTS, _pearson(ours, size, share)), axis=1))
