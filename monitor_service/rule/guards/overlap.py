"""Jobs that share shots, found whatever the order of the shots within each job.

Independent groups are exchangeable: of the m groups with one outcome in two neighbouring blocks, each is as likely to
be in either. With a and b in the two, (a - b)² / m then has a mean of about 1. Where the second block repeats the
first, a and b are too alike, and the sum over outcomes falls short. This holds for any distribution of outcomes, so
it tells copies from the chance repeats of a coarse register.
"""

import math

import numpy as np
from numpy.typing import NDArray

# The latest groups that are compared, at 6 bytes each. Jobs that are longer than this are not compared.
MOST_GROUPS = 2**15
_SMALLEST_BLOCK = 16
# In standard errors. The sum is skewed away from this side, so chance gets here less than once in 1e9 looks.
_SHORTFALL = 6.0
# Each block is in two pairs, and the terms of those have a correlation of 1/4.
_NEIGHBOUR_INFLATION = 1.5
# Taking turns among a few starting states makes blocks a little too alike as well.
_LEAST_SHARE_OF_REPEATS = 0.2


def copied_share(prints: NDArray[np.uint32], kinds: NDArray[np.uint16]) -> float:
    """The share of groups that clearly repeat a neighbouring block's, at the size of block that shows most, or 0.

    Args:
        prints: A hash of each group's events, in the record's order.
        kinds: A hash of what was chosen for each group, such as its depth. Only groups of one kind are exchangeable.
    """
    # Counted from the end, so that the latest groups fill whole blocks.
    latest_first = prints[kinds.argsort(kind="stable")][::-1]
    places = latest_first.argsort(kind="stable")
    is_new = np.concatenate([[True], latest_first[places[1:]] != latest_first[places[:-1]]])
    if is_new.all():
        return 0.0
    outcomes = is_new.cumsum()
    sizes = [2**power for power in range(_SMALLEST_BLOCK.bit_length() - 1, len(prints).bit_length() - 1)]
    # Halfway sizes too, since a job's length is seldom a power of two.
    sizes += [3 * size // 2 for size in sizes if 3 * size <= len(prints)]
    return max((_share_at(size, outcomes, places) for size in sizes), default=0.0)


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
    both, difference = (first + second)[repeated], (first - second)[repeated]
    expected = float((2 * size - both).sum() / (2 * size - 1))
    shortfall = expected - float((difference * difference / both).sum())
    error = math.sqrt(_NEIGHBOUR_INFLATION * 2 * (1 - 1 / both).sum())
    if shortfall <= max(_SHORTFALL * error, _LEAST_SHARE_OF_REPEATS * expected):
        return 0.0
    # An outcome that has no copy is alone in both of the pairs that its block is in.
    return shortfall / (expected + int((~repeated).sum()) / 2)
