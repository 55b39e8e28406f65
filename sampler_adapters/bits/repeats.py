"""Tells a result whose bath schedules have been run before, by the splittings that they drew."""

import math
import zlib

import numpy as np
from numpy.typing import NDArray

from monitor_service import GroupBatch
from sampler_adapters.bits.manifest import Manifest

# Two splittings drawn apart are the same 32-bit float less often than this, under any of the built-in priors.
_CHANCE = 2.0**-23
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


def has_drawn_splittings(manifest: Manifest) -> bool:
    """Whether the manifest's splittings identify its schedules. One fixed splitting does not."""
    if manifest.rounds is None:
        return False
    frequency = np.abs(manifest.rounds.arrays(manifest.steps)[0]).ravel()[:1000]
    return 2 * len(np.unique(frequency)) > max(len(frequency), 2)


class SeenSchedules:
    """Holds a mark for each (start, depth, round, splitting) of the events that it is given.

    A record is enough to fill it, so a repeat is found after a restart too. Two starts may share a schedule.
    """

    def __init__(self) -> None:
        self._marks = np.zeros(0, np.uint64)

    def add(self, groups: GroupBatch) -> None:
        self._marks = np.union1d(self._marks, _marks(groups))

    def has_any_of(self, groups: GroupBatch) -> bool:
        """Whether far more of the groups' marks have been seen than chance would give."""
        marks = _marks(groups)
        seen = int(np.isin(marks, self._marks, assume_unique=True).sum())
        by_chance = len(marks) * len(self._marks) * _CHANCE / int(groups.depth.min())
        return seen > 2 * by_chance + 6 * math.sqrt(by_chance) + 2


def _marks(groups: GroupBatch) -> NDArray[np.uint64]:
    names, numbers = np.unique([""] * len(groups) if groups.start is None else groups.start, return_inverse=True)
    starts = np.array([zlib.crc32(str(name).encode()) for name in names], np.uint64)[numbers]
    by_group = starts * _MIXERS[0] + groups.depth.astype(np.uint64) * _MIXERS[1]
    rounds = np.zeros(len(groups.omega)) if groups.step is None else groups.step
    splittings = np.abs(groups.omega).astype(np.float32).view(np.uint32)
    return np.unique(by_group.repeat(groups.size) + rounds.astype(np.uint64) * _MIXERS[2] + splittings)
