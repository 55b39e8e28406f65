"""Runs of the dominant branch, each taken whole."""

import math

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.simulator.states import States, squared_norms

# A NumPy call costs about as much as this many complex multiplications in a product.
_CALL_COST = 2**13


class DominantBranch:
    """Finds how long the branch E lasts: the largest n with ‖Eⁿψ‖² > r, for a uniform r.

    The norm never rises, so n is found digit by digit from stored powers of E. An eigendecomposition would be no
    substitute: E is not normal, and its eigenvectors can be nearly parallel.

    Args:
        change: E - 1. Powers are built in this form, which keeps a decay of 1e-16 a step from being rounded away.
        bits: The binary digits of the longest run, `longest`.
        width: How many states `run` is likely to get. Few states take large digits, to save calls.
    """

    def __init__(self, change: NDArray[np.complex128], *, bits: int, width: int) -> None:
        self.longest = 2**bits - 1
        most_bits = max(1, min(5, int(math.log2(_CALL_COST / (width * change.size)))))
        places = math.ceil(bits / most_bits)
        self._places: list[tuple[int, NDArray[np.complex128]]] = []
        stride = 1
        for place in range(places):
            radix = 2 ** ((bits + place) // places)
            changes = [change]
            for _ in range(radix - 1):
                changes.append(changes[-1] + change + changes[-1] @ change)
            change = changes.pop()
            self._places.insert(0, (stride, np.concatenate(np.array(changes) + np.eye(len(change))).T))
            stride *= radix
        self.entries = sum(powers.size for _, powers in self._places)

    def run(
        self, states: States, most: NDArray[np.int64], rng: np.random.Generator
    ) -> tuple[States, NDArray[np.int64]]:
        """The states Eⁿψ, not normalised, and each n. No n exceeds its `most`, which is at most `longest`."""
        count, dimension = states.shape
        threshold = rng.random((count, 1))
        rows = np.arange(count)
        left = most
        for stride, powers in self._places:
            trials = np.empty((count, dimension + powers.shape[1]), np.complex128)
            trials[:, :dimension] = states
            np.matmul(states, powers, out=trials[:, dimension:])
            trials = trials.reshape(count, -1, dimension)
            digit = np.minimum(np.add.reduce(squared_norms(trials[:, 1:]) > threshold, axis=1), left // stride)
            states = trials[rows, digit]
            left = left - digit * stride
        return states, most - left
