"""Notices a file whose groups are in the order of their outcomes, of which the rule would judge a biased part."""

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import GroupBatch

# Between neighbours. Sorting by a feature gives nearly 1, and a drifting device far less.
_CORRELATION = 0.5
# In standard errors, which are 1 / √pairs for groups in a random order.
_SURPRISE = 6.0


def looks_sorted(batch: GroupBatch) -> bool:
    """Compares each group with the next, in what a sort may go by: its size, its sum, its first and its last event."""
    if not len(batch.omega):
        return False
    ends = batch.size.cumsum()
    first, last = np.minimum(ends - batch.size, ends[-1] - 1), ends - 1
    sums = np.bincount(np.arange(len(batch)).repeat(batch.size), batch.omega, len(batch))
    events = [column[at] * (batch.size > 0) for at in (first, last) for column in (batch.omega, batch.step)]
    # Any other sort still brings equal groups together.
    features = np.array([batch.size, sums, *events, batch.hashes() % np.uint64(2**20)], float)
    # Groups that were run differently differ for that reason.
    chosen = [column for column in (batch.depth, batch.shots, batch.start) if column is not None]
    changes = np.flatnonzero(np.logical_or.reduce([column[1:] != column[:-1] for column in chosen])) + 1
    return any(_neighbours_agree(alike) for alike in np.split(features, changes, axis=1))


def _neighbours_agree(features: NDArray[np.float64]) -> bool:
    pairs = features.shape[1] - 1
    if pairs <= _SURPRISE**2:
        return False
    varying = features[np.ptp(features, axis=1) > 0]
    correlations = 1 - (np.diff(varying) ** 2).mean(axis=1) / (2 * varying.var(axis=1))
    return bool(correlations.max(initial=0) > max(_CORRELATION, _SURPRISE / pairs**0.5))
