"""What the banded loop needs to draw a transition by rejection, and to apply its one filtered operator.

With energies in units of σ_E, f_j = exp(-(ω - E_i + E_j)² / 4) and c_j = A_aij ψ_j, a transition with the label a and
the frequency ω reaches the level i with a density in proportion to γ(ω) |Σ_j c_j f_j|². By Cauchy and Schwarz,

    |Σ_j c_j f_j|² ≤ (Σ_j |c_j|² n_j f_j) (Σ_j f_j / n_j) ≤ Σ_j |c_j|² n_j f_j,

where n_j counts the levels near E_j, and is scaled so that the second sum is at most 1. The right side is a mixture
over j, which tables can draw from, and the test of a proposal takes one row of A_a. The level i is then forgotten.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.evolution.bands import FILTER_REACH, LEAST_LOG_RATE, RatePanels
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.simulator.step_tables import LAGRANGE, Doubles, Singles, Strips, pad, to_strips

#: Bohr frequencies are rounded down to this many cells in σ_E, and those of a cell share their proposals of ω.
CELLS = 4
# A filtered operator leaves out entries below this share of the root of the slowest level's rate.
_NEGLIGIBLE = 1e-7
# Room for ln γ to rise between the points at which a panel is searched.
_HEADROOM = 0.01


class Filter(NamedTuple):
    """The filtered operators Â_a(ω).

    Attributes:
        levels: The energies, rising from 0.
        couplings: A_a, by a, part, row and column. Only complex ones have a second, imaginary part.
        reach: The half-width of the band.
        below: For each whole number e, how many levels lie below e.
    """

    levels: Doubles
    couplings: Singles
    reach: float
    below: NDArray[np.int64]


class Proposals(NamedTuple):
    """The bound on a transition's density. Running totals are along the last axis.

    Attributes:
        crowding: n_j.
        arrivals: By j and i, the running total of Σ_a |A_aij|² times the mass of the cell of E_i - E_j.
        zero_cell: The cell that starts at the Bohr frequency 0.
        first_panels: The first panel that each cell reaches.
        heights: By cell and panel from its first, a bound on γ(ω) f(ω - ν).
        masses: The running total of those heights times the panels' widths.
        edges: The panels' ends.
        log_rates: ln γ by panel and falling power, in a place from -1 to 1.
    """

    crowding: Doubles
    arrivals: Doubles
    zero_cell: int
    first_panels: NDArray[np.int64]
    heights: Doubles
    masses: Doubles
    edges: Doubles
    log_rates: Doubles


class Bands(NamedTuple):
    """The branches other than the decay.

    Attributes:
        operators: R, and then exp(-iδB) - 1.
        level_rates: The diagonal of R.
        error_share: An error has the weight `error_share` (R - R²), where a transition has R.
        resets: The states, one of which an error leaves behind.
    """

    filter: Filter
    proposals: Proposals
    operators: Strips
    level_rates: Doubles
    error_share: float
    resets: Doubles
    sigma_e: float


def band_table(lindbladian: Lindbladian, rotation: Operators, error_share: float) -> Bands:
    """The table for a system whose jumps are banded, where `rotation` is exp(-iδB) - 1."""
    assert lindbladian._rate_panels is not None
    couplings, rates = lindbladian.couplings, lindbladian.rate_operator
    levels, real = (lindbladian.energies - lindbladian.energies[0]) / lindbladian.sigma_e, np.isrealobj(couplings)
    parts = np.zeros((len(couplings), 1 if real else 2, len(levels), len(pad(levels))), np.float32)
    strengths = np.zeros(rates.shape)
    for own, coupling in zip(parts, couplings, strict=True):
        own[..., : len(levels)] = [coupling] if real else [coupling.real, coupling.imag]
        strengths += (own[..., : len(levels)].astype(float) ** 2).sum(axis=0)
    slowest = max(rates.diagonal().real.min(), math.exp(LEAST_LOG_RATE))
    reach = 2 * math.sqrt(-math.log(_NEGLIGIBLE * math.sqrt(slowest)))
    # Any basis unravels the maximally mixed state. This one does not depend on LAPACK's choices.
    resets = lindbladian.eigenvectors.conj()
    return Bands(
        Filter(pad(levels), parts, reach, levels.searchsorted(np.arange(int(levels[-1]) + 2)).astype(np.int64)),
        _proposals(levels, strengths, lindbladian._rate_panels),
        to_strips([rates[None], rotation[None]], real),
        rates.diagonal().real.copy(),
        error_share,
        pad(np.stack([resets.real, resets.imag], axis=1)),
        lindbladian.sigma_e,
    )


def _proposals(levels: Doubles, strengths: Doubles, panels: RatePanels) -> Proposals:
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
    arrivals = (strengths.T * masses[cells, -1]).cumsum(axis=1)
    tables = (np.ascontiguousarray(each) for each in (heights, masses, edges, log_rates))
    return Proposals(pad(_crowding(levels)), np.ascontiguousarray(arrivals), zero_cell, first.ravel(), *tables)


def _crowding(levels: Doubles) -> Doubles:
    """n_j, such that Σ_j f(x - E_j) / n_j ≤ 1 at every x.

    The sum is convex further than √2 from every level, so its peak is within 1/8 of one of the points tried. Its log
    curves down no faster than that of f, so the peak is higher by at most a factor of exp(1/256).
    """

    def blurred(points: Doubles, weights: Doubles) -> Doubles:
        return np.array([np.exp(-np.minimum((point - levels) ** 2 / 4, 100)) @ weights for point in points])

    counts = blurred(levels, np.ones(len(levels)))
    points = np.unique(np.rint(4 * levels)[:, None] + np.arange(-7, 8)) / 4
    return np.asarray(counts * blurred(points, 1 / counts).max() * math.exp(1 / 256))
