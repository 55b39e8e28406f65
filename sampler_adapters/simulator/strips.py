"""Operators in single precision, without the zeros that a symmetry gives them.

From 7 qubits a product waits on memory, so its time goes with the bytes that it reads.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from sampler_adapters.physics.arrays import Operators

Singles = NDArray[np.float32]

# Wide enough for four vector sums to be under way at once, which hides the latency of each.
STRIP = 32
# The doubles in one of the compiled loop's vectors.
LANES = 8
# Below this share of the largest entry of its column, an entry is far under that entry's rounding.
_ZERO = 1e-10
# Smaller entries would make subnormal products, which some processors take a hundred times as long over.
_SMALLEST = 1e-25
_CACHE_LINE = 64


class Strips(NamedTuple):
    """Matrices cut into columns `STRIP` entries wide. A strip is one row of such a column, and is kept unless it is 0.

    Attributes:
        values: The strips, by matrix, column and row.
        rows: The row of each.
        starts: By matrix and column, the place of its first strip. A last column marks the matrix's end.
        height: The rows of a matrix.
    """

    values: Singles
    rows: NDArray[np.int32]
    starts: NDArray[np.int64]
    height: int


def pad(array: NDArray[Any], *, axes: int = 1, to: int = LANES) -> NDArray[Any]:
    """With zeros that make each of the last `axes` a multiple of `to` long, in C order."""
    more = [(0, 0)] * (array.ndim - axes) + [(0, -length % to) for length in array.shape[-axes:]]
    return np.ascontiguousarray(np.pad(array, more))


def pack(operator: Operators, real: bool) -> Singles:
    """Padded, and transposed to act on a row. A complex operator has its real part above its imaginary part."""
    operator = pad(operator, axes=2)
    parts = operator.real.mT if real else np.concatenate([operator.real.mT, operator.imag.mT], axis=-2)
    least = np.maximum(_ZERO * np.abs(parts).max(axis=-1, keepdims=True), _SMALLEST)
    return np.ascontiguousarray(np.where(np.abs(parts) < least, 0, parts), np.float32)


def to_strips(groups: Iterable[Operators], real: bool) -> Strips:
    """Each group of operators makes one matrix: packed, set side by side and padded to whole strips."""
    values, rows, starts, count = [], [], [], 0
    for group in groups:
        packed = pack(group, real)
        height = packed.shape[1]
        columns = pad(np.hstack(list(packed)), to=STRIP).reshape(height, -1, STRIP).swapaxes(0, 1)
        kept = np.asarray(columns.any(axis=2))
        values.append(columns[kept])
        rows.append(kept.nonzero()[1])
        starts.append(np.cumsum([count, *kept.sum(axis=1)]))
        count += len(values[-1])
    # A load that straddles two cache lines counts as two.
    space = np.empty(count * STRIP + _CACHE_LINE, np.float32)
    aligned = space[-space.ctypes.data % _CACHE_LINE // space.itemsize :][: count * STRIP].reshape(count, STRIP)
    np.concatenate(values, out=aligned)
    return Strips(aligned, np.concatenate(rows).astype(np.int32), np.array(starts, np.int64), height)


def sector_order(couplings: Operators, rate_operator: Operators) -> NDArray[np.intp]:
    """An order of the levels that gathers zeros into whole strips. It changes the speed and not the law.

    Levels that one coupling can reach from the same level go together (a parity), and within those, levels that R
    joins (a momentum, say).
    """
    patterns = (np.abs(couplings) > _ZERO * np.abs(couplings).max()).astype(np.float32)
    joined = np.abs(rate_operator) > _ZERO * np.abs(rate_operator).max()
    graphs = (joined, (patterns @ patterns.mT).any(axis=0))
    return np.lexsort([connected_components(graph, directed=False)[1] for graph in graphs])
