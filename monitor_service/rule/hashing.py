"""A quick hash for arrays of 64-bit words."""

import numpy as np
from numpy.typing import NDArray

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each value with its bits spread over the whole word."""
    for shift in (32, 29):
        values = (values ^ (values >> np.uint64(shift))) * _GOLDEN_RATIO
    return values ^ (values >> np.uint64(32))
