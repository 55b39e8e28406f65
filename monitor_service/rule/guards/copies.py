"""Groups that are not independent draws: a job's shots repeated by a reused seed, or a stuck readout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.guards.guard import Evidence, Guard
from monitor_service.rule.guards.overlap import MOST_GROUPS, copied_share
from monitor_service.rule.hashing import mix
from monitor_service.rule.status import RunWarning, WarningCode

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

    def add(self, batch: GroupBatch, start_numbers: NDArray[np.int64]) -> None:
        starts = (batch.size.cumsum() - batch.size)[batch.size > 0]
        if not len(starts):
            return
        new_prints = batch.hashes()[batch.size > 0]
        self._remember(new_prints, _kinds(batch, start_numbers)[batch.size > 0])
        if self._takes_clicks and 2 * (new_prints[1:] == new_prints[:-1]).sum() >= len(new_prints) - 1:
            return
        prints = np.concatenate([self._prints, new_prints])
        # A group has a value only if all its events do. A fixed start can settle the first event of every shot.
        least, greatest = (extreme.reduceat(batch.omega, starts) for extreme in (np.minimum, np.maximum))
        values = np.concatenate([self._values, np.where(least == greatest, least, np.nan)])
        self._prints, self._values = prints[1 - _STRETCH :], values[1 - _STRETCH :]
        self._events += len(batch.omega)
        if len(prints) < _STRETCH:
            return
        hashes = _stretch_hashes(prints)
        equal = values[1:] == values[:-1]
        running = np.concatenate([[0], equal.cumsum()])
        stuck = running[_STRETCH - 1 :] - running[: 1 - _STRETCH] == _STRETCH - 1
        self._stretches += len(hashes)
        self._stuck += int(batch.size[batch.size > 0][-len(stuck) :] @ stuck)
        self._free += int((~stuck).sum())
        self._equal += int(equal[_STRETCH - 2 :][~stuck].sum())
        kept, where = np.unique(np.concatenate([self._hashes, hashes]), return_inverse=True)
        counts = np.bincount(where, np.concatenate([self._counts, np.ones(len(hashes))]))
        self._hashes, self._counts = kept[:_SAMPLE], counts[:_SAMPLE]

    def observe(self, evidence: Evidence) -> None:
        if evidence.passes or self._groups >= _GROWTH_BETWEEN_COMPARISONS * self._compared_groups:
            places = np.arange(max(self._groups - MOST_GROUPS, 0), self._groups) % MOST_GROUPS
            self._shuffled_share = copied_share(self._recent[places], self._recent_kinds[places])
            self._compared_groups = self._groups

    def warning(self, evidence: Evidence) -> RunWarning | None:
        if not self._stretches:
            return _copy_warning(self._shuffled_share)
        # A value with probability p makes neighbours equal at a rate of at least p².
        by_chance = (self._equal / max(self._free, 1)) ** (_STRETCH / 2) if self._free >= 10 * _STRETCH else 0.0
        share = self._stuck / self._events
        if not self._takes_clicks and share >= _MATERIAL_SHARE / 5 + 3 * by_chance:
            message = f"omega has one value through {share:.0%} of the events; check the readout"
            return RunWarning(WarningCode.STUCK_READOUT, message, holds_stop=True)
        # The sample's largest hash tells how many different stretches there are, to about 4%. That finds a short
        # cycle whose few stretches the sample has missed.
        different = (
            len(self._hashes) if len(self._hashes) < _SAMPLE else 1.25 * _SAMPLE * 2.0**64 / self._hashes.item(-1)
        )
        share = max(1 - len(self._counts) / self._counts.sum(), 1 - different / self._stretches)
        return _copy_warning(max(share, self._shuffled_share))

    def _remember(self, prints: NDArray[np.uint64], kinds: NDArray[np.uint64]) -> None:
        """In a ring, where the latest take the places of the oldest."""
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
    """Each from two overlapping halves, so that every group's place in the stretch counts."""
    length = 1
    while length < _STRETCH:
        shift = min(length, _STRETCH - length)
        prints, length = mix(mix(prints[:-shift]) + prints[shift:]), length + shift
    return prints
