"""R for a large system with a wide spectrum, without the jump operators. It is banded in the energy eigenbasis.

Energies and frequencies here are in units of σ_E.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev, polynomial

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import on_all_cores
from sampler_adapters.physics.evolution.expansion import HIGHEST_TERMS, PANEL_NODES, PANEL_WEIGHTS
from sampler_adapters.physics.evolution.transition_rates import Rate
from sampler_adapters.physics.numerics import Operators, Values

#: γ is raised to this, 1e-26. At that rate, no run of 2⁶³ steps is likely to see a transition.
LEAST_LOG_RATE = -60.0
#: Beyond this detuning the filter's square is under exp(-84), which is nothing beside the least rate.
FILTER_REACH = 13

# A panel is halved where ln γ changes by more than the first, or its two highest Legendre terms exceed the second.
_MOST_CHANGE, _ROUGH = 1.0, 1e-6
_MOST_HALVINGS = 30
_MOST_PANELS = 100_000
# Entries of R between levels further apart than this are under exp(-32).
_BAND = 16
_TILE_LEVELS = 32
_MEAN_NODES = chebyshev.chebpts1(16)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_MEAN_NODES, len(_MEAN_NODES) - 1))
_TO_QUINTIC = np.linalg.inv(polynomial.polyvander(np.arange(-2, 4), 5))


class RatePanels:
    """ln γ as a polynomial on each of a row of panels, which are at most σ_E wide and meet at C.

    Args:
        width: The spectrum's width, over σ_E.

    Attributes:
        center: C.
        edges: The panels' ends, in ω.
        nodes: The Gauss nodes in ω, by panel and node.
        logs: ln γ at the nodes.
    """

    def __init__(self, rate: Rate, *, beta: float, sigma_e: float, width: float) -> None:
        self.center, self._width = -beta * sigma_e / 2, width
        reach = math.ceil(width - self.center) + FILTER_REACH + 3
        edges = np.arange(-reach, reach + 1.0)
        for _ in range(_MOST_HALVINGS):
            points = edges[:-1, None] + np.diff(edges)[:, None] * np.concatenate([[0], (1 + PANEL_NODES) / 2, [1]])
            logs = rate.log(sigma_e * points.ravel(), beta, sigma_e * self.center).reshape(points.shape)
            logs = np.maximum(logs, LEAST_LOG_RATE)
            self.edges, self.nodes, self.logs = self.center + edges, self.center + points[:, 1:-1], logs[:, 1:-1]
            # The kink where γ meets its least value is not worth following.
            rough = (np.abs(self.logs @ HIGHEST_TERMS.T).max(axis=1) > _ROUGH) & (logs.min(axis=1) > LEAST_LOG_RATE)
            split = rough | (np.ptp(logs, axis=1) > _MOST_CHANGE)
            if not split.any():
                break
            edges = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:])[split] / 2]))
            if len(edges) > _MOST_PANELS:
                raise InvalidInputError("the rate is too rough a function of omega to follow", field="rate")
        if self.logs.max() <= LEAST_LOG_RATE:
            raise InvalidInputError(
                "the rate is 0 wherever omega could fall, so nothing would ever happen", field="rate"
            )

    def smoothed(self) -> Callable[[Values], Values]:
        """G(ν) = ∫ dω γ(ω) f̂(ω - ν)², the rate of a transition with the Bohr frequency ν."""
        nodes = self.nodes.ravel()
        masses = (np.exp(self.logs) * np.diff(self.edges)[:, None] * PANEL_WEIGHTS / 2).ravel() / math.sqrt(2 * math.pi)
        # A quintic through the six nearest of points σ_E/16 apart follows ln G to 1e-9.
        grid = np.arange(-self._width - 2, self._width + 2, 1 / 16)
        values = []
        for points in np.array_split(grid, math.ceil(len(grid) / 64)):
            near = slice(*nodes.searchsorted([points[0] - FILTER_REACH, points[-1] + FILTER_REACH]))
            values.append(np.exp(-((points[:, None] - nodes[near]) ** 2) / 2) @ masses[near])
        quintics = _TO_QUINTIC @ sliding_window_view(np.log(np.concatenate(values)), 6).T

        def rates(frequencies: Values) -> Values:
            steps, place = np.divmod(16 * (frequencies - grid[0]), 1)
            return np.asarray(np.exp(polynomial.polyval(place, quintics[:, steps.astype(int) - 2], tensor=False)))

        return rates


def banded_rate_operator(couplings: Operators, levels: Values, panels: RatePanels) -> Operators:
    """R_jk = exp(-(E_j - E_k)² / 8) Σ_i G(E_i - (E_j + E_k) / 2) Σ_a conj(A_aij) A_aik.

    It is found in tiles of levels that lie within σ_E of each other. Across a tile, G is a polynomial in the mean of
    E_j and E_k, so the sum over i is a matrix product.

    Args:
        levels: The energies, rising from 0.
    """
    smoothed, bins = panels.smoothed(), levels.astype(int)
    places = np.arange(len(levels))
    firsts = np.flatnonzero((places - bins.searchsorted(bins)) % _TILE_LEVELS == 0)
    tiles = [slice(*ends) for ends in pairwise([*firsts, len(levels)])]
    columns = [np.ascontiguousarray(couplings[:, :, tile].transpose(1, 0, 2)) for tile in tiles]
    # Pairs of tiles whose bins have one sum share the range of their mean energy.
    pairs = defaultdict[int, list[tuple[int, int]]](list)
    for left, own in enumerate(tile_bins := bins[firsts]):
        for right in range(left, tile_bins.searchsorted(own + _BAND, side="right")):
            pairs[own + tile_bins[right]].append((left, right))
    operator = np.zeros(couplings.shape[1:], couplings.dtype)

    def fill(bin_sum: int) -> None:
        middle = (bin_sum + 1) / 2
        coefficients = _TO_CHEBYSHEV @ smoothed(levels - (middle + _MEAN_NODES[:, None] / 2))
        for left, right in pairs[bin_sum]:
            products = columns[left].conj().mT @ columns[right]
            # As real numbers, since the coefficients are.
            sums = (coefficients @ products.reshape(len(levels), -1).view(float)).view(products.dtype)
            first, second = levels[tiles[left], None], levels[tiles[right]]
            angles = np.arccos((first + second - 2 * middle).ravel().clip(-1, 1))
            polynomials = np.cos(np.arange(len(sums))[:, None] * angles)
            tile = (polynomials * sums).sum(axis=0).reshape(products.shape[1:]) * np.exp(-((first - second) ** 2) / 8)
            operator[tiles[left], tiles[right]], operator[tiles[right], tiles[left]] = tile, tile.conj().T

    on_all_cores(fill, list(pairs))
    return operator
