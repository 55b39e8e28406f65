"""A step's operators, laid out for the compiled loop in single precision, without the zeros of a symmetry.

From 7 qubits a product waits on memory, so its time goes with the bytes that it reads.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.physics.evolution.expansion import PANEL_NODES, Expansion
from sampler_adapters.physics.evolution.jumps import DaviesJumps
from sampler_adapters.physics.numerics import Operators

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

Doubles = NDArray[np.float64]
#: The addresses of a bit generator's `next_double` and of its state. Numba takes longer to compile for a `Generator`.
Stream = tuple[np.uint64, np.uint64]

# Column j holds the coefficients of the polynomial that is 1 at node j and 0 at the others.
LAGRANGE = np.linalg.inv(np.vander(PANEL_NODES, increasing=True))


class Strips(NamedTuple):
    """Matrices cut into columns `STRIP` entries wide. A strip is one row of such a column, and is kept unless it is 0.

    Attributes:
        values: The strips, by matrix, column and row.
        rows: The row of each strip.
        starts: By matrix and column, the place of its first strip. A last column marks the matrix's end.
        height: The rows of a matrix.
    """

    values: Singles
    rows: NDArray[np.int32]
    starts: NDArray[np.int64]
    height: int


def pad(array: NDArray[Any], *, axes: int = 1, to: int = LANES) -> NDArray[Any]:
    """Append zeros that make each of the last `axes` a multiple of `to` long, in C order."""
    more = [(0, 0)] * (array.ndim - axes) + [(0, -length % to) for length in array.shape[-axes:]]
    return np.ascontiguousarray(np.pad(array, more))


def aligned_singles(shape: tuple[int, ...]) -> Singles:
    """Zeros that start at a line of the cache, since a load that straddles two lines counts as two."""
    space = np.zeros(math.prod(shape) + _CACHE_LINE, np.float32)
    return space[-space.ctypes.data % _CACHE_LINE // space.itemsize :][: math.prod(shape)].reshape(shape)


def pack(operator: Operators, real: bool) -> Singles:
    """Pad an operator, and transpose it to act on a row. A real part goes above its imaginary part."""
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
    aligned = aligned_singles((count, STRIP))
    np.concatenate(values, out=aligned)
    return Strips(aligned, np.concatenate(rows).astype(np.int32), np.array(starts, np.int64), height)


def sector_order(couplings: Operators, rate_operator: Operators) -> NDArray[np.intp]:
    """An order of the levels that gathers zeros into whole strips. It changes the speed and not the law.

    Levels that one coupling can reach from the same level go together (a parity), and within those, levels that R
    joins (a momentum, say).
    """
    patterns = (np.abs(couplings) > _ZERO * np.abs(couplings).max()).astype(np.float32)
    return np.lexsort([sectors(rate_operator), sectors((patterns @ patterns.mT).any(axis=0))])


def sectors(operator: NDArray[Any]) -> NDArray[np.intp]:
    """For each level, the lowest level to which the operator's entries join it, directly or through others."""
    joined = np.abs(operator) > _ZERO * np.abs(operator).max()
    joined |= joined.T
    lowest = np.full(len(joined), -1)
    for level in range(len(joined)):
        reached = np.array([level] if lowest[level] < 0 else [], int)
        while len(reached):
            lowest[reached] = level
            reached = np.flatnonzero(joined[reached].any(axis=0) & (lowest < 0))
    return lowest


class Decay(NamedTuple):
    """The dominant branch E. An eigendecomposition would not do: E is not normal, and can be nearly defective.

    Attributes:
        longest: The most steps in a run of decays.
        base: The base in which a run's length is written. It is above 2 where several powers fit in one strip.
        units: What a 1 is worth in each digit.
        changes: For each unit, Eⁿ - 1 for its multiples n below the next. This form keeps a slow decay from being
            rounded away.
        ceilings: A bound on ‖Eⁿ‖² for each unit, which shows many digits to be 0 without a product.
    """

    longest: int
    base: int
    units: NDArray[np.int64]
    changes: Strips
    ceilings: Doubles


class OutcomeTable(NamedTuple):
    """The other branches: one for each label, and then the errors. They act on `scale` ψ, normalised.

    Attributes:
        labels: How many branches are events.
        scale: The root of each level's rate. It keeps a cold system's rare transitions within single precision.
        weights: For each branch, the sum of K†K over its Kraus operators K. Its mean is the branch's weight.
        lowest: The least eigenvalue of each of those sums.
        stacked: The running total of their greatest eigenvalues, starting from 0.
        terms: The Kraus operators of each branch.
        rank: How many Kraus operators each branch has.
        depolarising: The place of the branch that has no operators, if there is one.
        resets: The states, one of which the depolarising branch leaves behind.
    """

    labels: int
    scale: Doubles
    weights: Strips
    lowest: Doubles
    stacked: Doubles
    terms: Strips
    rank: int
    depolarising: int
    resets: Doubles


class Omega(NamedTuple):
    """How a branch's terms give omega. What does not apply is empty.

    Attributes:
        values: Each omega that there can be, or else each panel's midpoint.
        places: In the Davies limit, each matrix entry's place in `values`, transposed.
        entries: In the Davies limit, each branch's one term as a dense matrix.
        half_widths: Half of each panel's width.
        tree: Nodes that each cut a range of panels into `LANES` parts, from the root down. By node, pair m ≤ k and
            part, the integral of u_k u_m + u_m u_k (or u_k²) up to the part's end.
        tiers: The first node at each depth.
        polynomials: u_k by panel, k and falling power.
    """

    values: Doubles
    places: NDArray[np.int64] = np.empty((0, 0), np.int64)
    entries: Singles = np.empty((0, 0, 0), np.float32)
    half_widths: Doubles = np.empty(0)
    tree: Doubles = np.empty((0, 0, 0))
    tiers: NDArray[np.int64] = np.empty(0, np.int64)
    polynomials: Doubles = np.empty((0, 0, 0))


def decay_table(change: Operators, *, bits: int, real: bool, norm: float | None = None, binary: bool = False) -> Decay:
    """The dominant branch's table, from E - 1, for runs of up to 2^bits - 1 steps.

    Args:
        norm: ‖E‖, if it is known.
        binary: Keep to the base 2, however small the system is.
    """
    if norm is None:
        norm = float(np.linalg.norm(np.eye(len(change)) + change, 2))
    base = 2 if binary else min(2**bits, max(2, 1 + STRIP // len(pad(change[0]))))
    units = np.array([base**digit for digit in range(bits) if base**digit < 2**bits], np.int64)

    def changes(unit: Operators) -> Iterator[Operators]:
        for _ in units:
            multiples = [unit]
            while len(multiples) < base:
                multiples.append(multiples[-1] + unit + multiples[-1] @ unit)
            unit = multiples.pop()
            yield np.array(multiples)

    return Decay(2**bits - 1, base, units, to_strips(changes(change), real), min(1.0, norm) ** (2.0 * units))


def outcome_table(
    terms: list[Operators],
    weights: Operators,
    rotation: Operators,
    resets: Operators,
    *,
    order: NDArray[np.intp],
    labels: int,
    real: bool,
) -> OutcomeTable:
    """The other branches' table, from their operators and Σ K†K, with the levels put in `order`.

    `rotation` follows every branch, and is multiplied in here.
    """
    weights, rotation, resets = weights[:, order[:, None], order], rotation[order[:, None], order], resets[:, order]
    scale, inverse = _scales(weights)
    weights = weights * inverse * inverse[:, None]
    bounds = np.maximum(np.linalg.eigvalsh(weights), 0)
    resets = resets @ rotation.T
    return OutcomeTable(
        labels,
        pad(scale),
        to_strips(weights[:, None], real),
        bounds[:, 0].copy(),
        np.cumsum([0, *bounds[:, -1]]),
        to_strips((rotation @ branch[:, order[:, None], order] * inverse for branch in terms), real),
        len(terms[0]),
        len(terms),
        pad(np.stack([resets.real, resets.imag], axis=1)),
    )


def panel_table(expansion: Expansion, rank: int, center: float) -> Omega:
    """The table of omega for the first `rank` functions of an expansion."""
    basis = expansion.basis[..., :rank]
    rows, columns = np.tril_indices(rank)
    overlaps = ((expansion.weights[..., None] * basis).mT @ basis)[:, rows, columns] * np.where(rows == columns, 1, 2)
    ends = overlaps.cumsum(axis=0)
    tiers: list[Doubles] = []
    while len(ends) > 1:
        nodes = np.pad(ends, [(0, -len(ends) % LANES), (0, 0)], "edge").reshape(-1, LANES, len(rows))
        tiers, ends = [nodes.mT, *tiers], nodes[:, -1]
    return Omega(
        center + expansion.midpoints,
        half_widths=np.ascontiguousarray(expansion.half_widths),
        tree=np.ascontiguousarray(np.concatenate(tiers)),
        tiers=np.cumsum([0, *map(len, tiers[:-1])], dtype=np.int64),
        polynomials=np.ascontiguousarray((LAGRANGE[::-1] @ basis).mT),
    )


def davies_table(jumps: DaviesJumps, weights: Operators) -> Omega:
    """The table of omega in the Davies limit, for branches with these Σ K†K and the levels in their own order."""
    entries = [pack(operator, np.isrealobj(operator)) for operator in jumps.operators * _scales(weights)[1]]
    return Omega(jumps.offsets, np.ascontiguousarray(jumps.index.T, np.int64), np.array(entries))


def _scales(weights: Operators) -> tuple[Doubles, Doubles]:
    """`OutcomeTable.scale` and its inverse. Both are 0 for a level that nothing leaves."""
    scale = np.sqrt(np.maximum(weights.sum(axis=0).diagonal().real, 0))
    return scale, 1 / np.where(scale > 0, scale, np.inf)
