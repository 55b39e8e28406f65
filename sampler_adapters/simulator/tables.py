"""A step's operators, laid out for the compiled loop."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.davies import DaviesJumps
from sampler_adapters.physics.expansion import Expansion
from sampler_adapters.physics.panels import PANEL_NODES
from sampler_adapters.simulator.strips import Singles, Strips, pack, to_strips

Doubles = NDArray[np.float64]

# Omega is uniform within a cell, at most sigma_E / 256 wide. That adds (1/256)² / 6 = 3e-6 sigma_E² to its variance.
_CELLS = 256
# Column j holds the coefficients of the polynomial that is 1 at node j and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(PANEL_NODES, increasing=True))
_CUMULATIVE_CELLS = polynomial.polyval(np.linspace(-1, 1, _CELLS + 1)[1:], polynomial.polyint(_LAGRANGE, lbnd=-1))


class Decay(NamedTuple):
    """The dominant branch E. An eigendecomposition would not do: E is not normal, and can be nearly defective.

    Attributes:
        changes: Eⁿ - 1 for n = 1, 2, 4 and so on. This form keeps a slow decay from being rounded away.
        ceilings: A bound on each ‖Eⁿ‖², which rules out half of the powers without a product.
    """

    changes: Strips
    ceilings: Doubles


class Outcomes(NamedTuple):
    """The other branches: one for each label, and then the errors. They act on `scale` ψ, normalised.

    Attributes:
        labels: How many branches are events.
        scale: The root of each level's rate. It keeps a cold system's rare transitions within single precision.
        weights: Each branch's Σ K†K,
        lowest: with its least eigenvalue,
        highest: and its greatest.
        terms: Each branch's operators,
        rank: and how many each has.
        depolarising: The place of the branch that has none, if there is one,
        resets: which leaves one of these states.
    """

    labels: int
    scale: Doubles
    weights: Strips
    lowest: Doubles
    highest: Doubles
    terms: Strips
    rank: int
    depolarising: int
    resets: Doubles


class Omega(NamedTuple):
    """How a branch's terms give omega. What does not apply is empty, so that one compiled loop serves every sampler.

    Attributes:
        values: Each omega that there can be, or else each panel's midpoint.
        places: In the Davies limit, each matrix entry's place in `values`, transposed.
        entries: In the Davies limit, each branch's one term as a dense matrix.
        half_widths: Of the panels.
        panels: Against the lower triangle of the terms' Gram matrix, the probability up to the end of each panel.
        cells: Against the density at a panel's nodes, the probability up to the end of each cell.
        basis: u_k by panel, k and node.
        polynomials: u_k by panel, k and falling power.
    """

    values: Doubles
    places: NDArray[np.int64] = np.empty((0, 0), np.int64)
    entries: Singles = np.empty((0, 0, 0), np.float32)
    half_widths: Doubles = np.empty(0)
    panels: Doubles = np.empty((0, 0))
    cells: Doubles = np.empty((0, 0))
    basis: Doubles = np.empty((0, 0, 0))
    polynomials: Doubles = np.empty((0, 0, 0))


def decay_table(change: Operators, *, bits: int, real: bool) -> Decay:
    """From E - 1, for runs of up to 2^bits - 1 steps."""
    norm = min(1.0, float(np.linalg.norm(np.eye(len(change)) + change, 2)))
    changes = []
    for _ in range(bits):
        changes.append(change[None])
        change = 2 * change + change @ change
    return Decay(to_strips(changes, real), norm ** (2.0 ** np.arange(1, bits + 1)))


def outcome_table(
    terms: list[Operators],
    weights: Operators,
    rotation: Operators,
    resets: Operators,
    *,
    order: NDArray[np.intp],
    labels: int,
    real: bool,
) -> Outcomes:
    """From each branch's operators and Σ K†K, with their levels put in `order`.

    `rotation` follows every branch, and is multiplied in here.
    """
    weights, rotation, resets = weights[:, order[:, None], order], rotation[order[:, None], order], resets[:, order]
    scale, inverse = _scales(weights)
    weights = weights * inverse * inverse[:, None]
    bounds = np.maximum(np.linalg.eigvalsh(weights), 0)
    resets = resets @ rotation.T
    return Outcomes(
        labels,
        scale,
        to_strips(weights[:, None], real),
        bounds[:, 0].copy(),
        bounds[:, -1].copy(),
        to_strips((rotation @ branch[:, order[:, None], order] * inverse for branch in terms), real),
        len(terms[0]),
        len(terms),
        np.ascontiguousarray(np.stack([resets.real, resets.imag], axis=1)),
    )


def panel_table(expansion: Expansion, rank: int, center: float) -> Omega:
    """For the first `rank` functions of an expansion."""
    basis = expansion.basis[..., :rank]
    rows, columns = np.tril_indices(rank)
    overlaps = ((expansion.weights[..., None] * basis).mT @ basis)[:, rows, columns]
    return Omega(
        center + expansion.midpoints,
        half_widths=np.ascontiguousarray(expansion.half_widths),
        panels=np.ascontiguousarray(overlaps.cumsum(axis=0)),
        cells=np.ascontiguousarray(_CUMULATIVE_CELLS.T),
        basis=np.ascontiguousarray(basis.mT),
        polynomials=np.ascontiguousarray((_LAGRANGE[::-1] @ basis).mT),
    )


def davies_table(jumps: DaviesJumps, weights: Operators) -> Omega:
    """For branches with these Σ K†K, and the levels in their own order."""
    entries = [pack(operator, np.isrealobj(operator)) for operator in jumps.operators * _scales(weights)[1]]
    return Omega(jumps.offsets, np.ascontiguousarray(jumps.index.T, np.int64), np.array(entries))


def _scales(weights: Operators) -> tuple[Doubles, Doubles]:
    """`Outcomes.scale` and its inverse. Both are 0 for a level that nothing leaves."""
    scale = np.sqrt(np.maximum(weights.sum(axis=0).diagonal().real, 0))
    return scale, 1 / np.where(scale > 0, scale, np.inf)
