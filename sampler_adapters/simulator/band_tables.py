"""What the banded loop needs to draw a transition by rejection, and to apply its one filtered operator.

With energies in units of σ_E and f_j = exp(-(ω - E_i + E_j)² / 4), a transition with the label a and the frequency ω
reaches the level i with a density in proportion to γ(ω) |Σ_j A_aij f_j ψ_j|². By Cauchy and Schwarz,

    |Σ_j A_aij f_j ψ_j|² ≤ (Σ_j w_aij f_j |ψ_j|²) (Σ_j |A_aij|² f_j / w_aij) ≤ Σ_j w_aij f_j |ψ_j|²,

where w_aij is |A_aij| times the sum of its row's sizes near E_j, and is scaled so that the second sum is at most 1. The
right side is a mixture over j, which tables can draw from, and the test of a proposal takes one row of A_a. The level i
is then forgotten.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.evolution.bands import FILTER_REACH, LEAST_LOG_RATE, RatePanels
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.simulator.step_tables import (
    LAGRANGE,
    STRIP,
    Doubles,
    Singles,
    Strips,
    aligned_singles,
    pad,
    to_strips,
)
from sampler_adapters.weak_measurement.step import step_damping

#: Bohr frequencies are rounded down to this many cells in σ_E, and those of a cell share their proposals of ω.
CELLS = 4
# A filtered operator leaves out entries below this share of the root of the slowest level's rate.
_NEGLIGIBLE = 1e-7
# Room for ln γ to rise between the points at which a panel is searched.
_HEADROOM = 0.01
# The most that a block's half-width may be, and about the most that the log of its stored factor may be. With these,
# every product stays within the range of single precision.
_WIDEST_BLOCK, _MOST_TILT = 2, 20
_POINTS_TOGETHER = 256


class Rows(NamedTuple):
    """What the test of a proposal reads.

    Attributes:
        levels: The energies, rising from 0. The last is repeated to fill a strip.
        entries: By a, i, part and j. The parts are w_aij, the real part of A_aij, and its imaginary part if it has one.
        reach: The half-width of the band. Beyond it f is 0.
        below: For each whole number e, how many levels lie below e.
    """

    levels: Doubles
    entries: Singles
    reach: float
    below: NDArray[np.int64]


class Blocks(NamedTuple):
    """The couplings, cut into blocks of near levels j, so that a jump needs f only at each block's center c.

    With η = E_j - c, and with M the middle of the spectrum,

        f(E_i - E_j - ω) = f(E_i - c - ω) · exp(η (E_i - M) / 2 - η² / 4) · exp(η (M - c - ω) / 2).

    The second factor is stored with A_aij, and the third goes with ψ_j. A block is then a plain product.

    Attributes:
        couplings: A_aij times the second factor, by a, strip of levels i, row and place in the strip.
        rows: For each row, the entry of the product's left factor that it meets.
        starts: Each block's first row, and then the end of the last.
        centers: c, by block.
        half_width: A bound on |η|.
        offsets: η, by level.
        leads: M - c, by level.
    """

    couplings: Singles
    rows: NDArray[np.int32]
    starts: NDArray[np.int64]
    centers: Doubles
    half_width: float
    offsets: Doubles
    leads: Doubles


class Proposals(NamedTuple):
    """The bound on a transition's density. Running totals are along the last axis.

    Attributes:
        arrivals: By j and i, the running total of Σ_a w_aij times the mass of the cell of E_i - E_j.
        labels: By j, i and a, the running total of w_aij.
        zero_cell: The cell that starts at the Bohr frequency 0.
        first_panels: The first panel that each cell reaches.
        heights: By cell and panel from its first, a bound on γ(ω) f(ω - ν).
        masses: The running total of those heights times the panels' widths.
        edges: The panels' ends.
        log_rates: ln γ by panel and falling power, in a place from -1 to 1.
    """

    arrivals: Doubles
    labels: Singles
    zero_cell: int
    first_panels: NDArray[np.int64]
    heights: Doubles
    masses: Doubles
    edges: Doubles
    log_rates: Doubles


class Bands(NamedTuple):
    """The branches other than the decay. The first three tables have the levels by rising energy.

    Attributes:
        places: The place of each of those levels in a state, and so in the other tables.
        operators: R, and then exp(-iδB) - 1.
        level_rates: The diagonal of R.
        error_share: An error has the weight `error_share` (R - R²), where a transition has R.
        resets: The states, one of which an error leaves behind.
    """

    rows: Rows
    blocks: Blocks
    proposals: Proposals
    places: NDArray[np.uint32]
    operators: Strips
    level_rates: Doubles
    error_share: float
    resets: Doubles
    sigma_e: float
    delta: float


def band_table(
    lindbladian: Lindbladian, rates: Operators, rotation: Operators, *, order: NDArray[np.intp], delta: float
) -> Bands:
    """The table for a system whose jumps are banded, from R and exp(-iδB) - 1 with the levels in this order."""
    assert lindbladian._rate_panels is not None
    levels = (lindbladian.energies - lindbladian.energies[0]) / lindbladian.sigma_e
    entries = _entries(levels, lindbladian.couplings)
    unpadded, slowest = entries[..., : len(levels)], max(rates.diagonal().real.min(), math.exp(LEAST_LOG_RATE))
    reach = min(2 * math.sqrt(-math.log(_NEGLIGIBLE * math.sqrt(slowest))), float(FILTER_REACH))
    below = levels.searchsorted(np.arange(int(levels[-1]) + 2)).astype(np.int64)
    # Any basis unravels the maximally mixed state. This one does not depend on LAPACK's choices.
    resets = lindbladian.eigenvectors.conj()[:, order]
    return Bands(
        Rows(np.pad(levels, (0, -len(levels) % STRIP), "edge"), entries, reach, below),
        _blocks(levels, unpadded[:, :, 1:]),
        _proposals(levels, unpadded[:, :, 0], lindbladian._rate_panels),
        order.argsort().astype(np.uint32),
        to_strips([rates[None], rotation[None]], np.isrealobj(rates)),
        pad(rates.diagonal().real),
        step_damping(delta) ** 2 / delta,
        pad(np.stack([resets.real, resets.imag], axis=1)),
        lindbladian.sigma_e,
        delta,
    )


def _entries(levels: Doubles, couplings: Operators) -> Singles:
    """`Rows.entries`, with w_aij such that Σ_j |A_aij|² f(x - E_j) / w_aij ≤ 1 at every x.

    The sum is convex further than √2 from every level, so its peak is within 1/8 of one of the points tried. Its log
    curves down no faster than that of f, so the peak is higher by at most a factor of exp(1/256).
    """
    points = np.unique(np.rint(4 * levels)[:, None] + np.arange(-7, 8)) / 4
    nearest, filters = points.searchsorted(np.rint(4 * levels) / 4), []
    for some in np.array_split(points, math.ceil(len(points) / _POINTS_TOGETHER)):
        near = slice(*levels.searchsorted([some[0] - FILTER_REACH - 1, some[-1] + FILTER_REACH + 1]))
        filters.append((near, np.exp(-np.minimum((levels[near, None] - some) ** 2 / 4, 100))))

    def blurred(weights: Doubles) -> Doubles:
        """Σ_j f(x - E_j) weights_ij, by i and point x."""
        return np.hstack([weights[:, near] @ factors for near, factors in filters])

    parts = 2 if np.isrealobj(couplings) else 3
    entries = aligned_singles((len(couplings), len(levels), parts, len(pad(levels))))
    for own, coupling in zip(entries[..., : len(levels)], couplings, strict=True):
        for first in range(0, len(levels), _POINTS_TOGETHER):
            rows = slice(first, first + _POINTS_TOGETHER)
            sizes = np.abs(coupling[rows])
            crowding = np.maximum(blurred(sizes)[:, nearest], np.finfo(float).tiny)
            peaks = blurred(sizes / crowding).max(axis=1, keepdims=True) * math.exp(1 / 256)
            own[rows] = np.stack([sizes * crowding * peaks, coupling[rows].real, coupling[rows].imag][:parts], axis=1)
    return entries


def _blocks(levels: Doubles, couplings: Singles) -> Blocks:
    """From A by a, i, part and j."""
    (labels, dimension, parts, _), middle = couplings.shape, levels[-1] / 2
    half_width = _MOST_TILT / max(middle / 2, _MOST_TILT / _WIDEST_BLOCK)
    bins, firsts, block = np.unique(levels // (2 * half_width), return_index=True, return_inverse=True)
    centers = (2 * bins + 1) * half_width
    offsets = levels - centers[block]
    tilts = np.exp(offsets * (levels[:, None, None] - middle) / 2 - offsets**2 / 4)
    strips = aligned_singles((labels, math.ceil(dimension / STRIP), parts * dimension, STRIP))
    for own, coupling in zip(strips, couplings, strict=True):
        by_row = pad((coupling * tilts).T.reshape(-1, dimension), to=STRIP)
        own[:] = by_row.reshape(len(by_row), -1, STRIP).swapaxes(0, 1)
    rows = (np.arange(dimension)[:, None] + len(pad(levels)) * np.arange(parts)).astype(np.int32).ravel()
    starts = parts * np.append(firsts, dimension).astype(np.int64)
    return Blocks(strips, rows, starts, centers, half_width, pad(offsets), pad(middle - centers[block]))


def _proposals(levels: Doubles, weights: Singles, panels: RatePanels) -> Proposals:
    """From w by a, i and j."""
    log_rates, edges = panels.logs @ LAGRANGE[::-1].T, panels.edges
    highest = (log_rates @ np.vander(np.linspace(-1, 1, 33), len(LAGRANGE)).T).max(axis=1) + _HEADROOM
    zero_cell = int(CELLS * levels[-1]) + 1
    lows = np.arange(-zero_cell, zero_cell)[:, None] / CELLS
    first = edges.searchsorted(lows - FILTER_REACH) - 1
    count = (edges.searchsorted(lows + 1 / CELLS + FILTER_REACH) - first).max()
    first = np.minimum(first, len(highest) - count)
    reached = first + np.arange(count)
    gaps = np.maximum(np.maximum(edges[reached] - lows - 1 / CELLS, lows - edges[reached + 1]), 0)
    heights = np.exp(highest[reached] - gaps**2 / 4)
    masses = (heights * np.diff(edges)[reached]).cumsum(axis=1)
    cells = zero_cell + np.floor(CELLS * (levels - levels[:, None])).astype(int)
    labels = np.empty(weights.shape[::-1], np.float32)
    for i in range(len(levels)):
        labels[:, i] = weights[:, i].cumsum(axis=0, dtype=float).T
    arrivals = (labels[..., -1] * masses[cells, -1]).cumsum(axis=1)
    tables = (np.ascontiguousarray(each) for each in (heights, masses, edges, log_rates))
    return Proposals(np.ascontiguousarray(arrivals), labels, zero_cell, first.ravel(), *tables)
