"""An order for a job's shots that its outcomes alone decide.

The rule looks at a record as it grows, so equal outcomes must not come together, as they do in counts and from
simulators that sort their shots. The order must not be drawn afresh either, since a resend has to match.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray


def content_order(bits: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The rows of a matrix, with clbit 0 first, in a shuffled order that is the same however they were listed.

    Runs hold results in this order, so it is part of the store's format and must not change.

    >>> bits = np.array([[0, 0], [0, 1], [1, 1], [0, 1]], bool)
    >>> bool((bits[content_order(bits)] == bits[::-1][content_order(bits[::-1])]).all())
    True
    """
    if len(bits) < 2:
        return np.arange(len(bits))
    # Each shot as a big-endian number, so that sorting the bytes sorts the numbers.
    packed = np.ascontiguousarray(np.packbits(bits, axis=1, bitorder="little")[:, ::-1])
    numbers = packed.view(f"V{packed.shape[1]}").ravel()
    rising = numbers.argsort(kind="stable")
    numbers = numbers[rising]
    firsts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    counts = np.diff(firsts, append=len(numbers))
    tally = zip(numbers[firsts].tolist(), counts.tolist(), strict=True)
    seed = " ".join(f"{number.hex().lstrip('0') or '0'}:{count}" for number, count in tally).encode()
    # Sorting by hashed keys gives the same order in every NumPy release, which a Generator does not promise.
    keys = np.frombuffer(hashlib.shake_128(seed).digest(8 * len(bits)), "<u8")
    return rising[keys.argsort(kind="stable")]
