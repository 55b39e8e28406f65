"""Draws a transition's omega, and gives the state after it."""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.panels import PANEL_NODES
from sampler_adapters.simulator.states import States, squared_norms

# Omega is uniform within a cell, at most sigma_E / 256 wide. That adds (1/256)² / 6 = 3e-6 sigma_E² to its variance.
_CELLS = 256
_POWERS = np.arange(len(PANEL_NODES))
# Column j holds the coefficients of the polynomial that is 1 at node j and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(PANEL_NODES, increasing=True))
_CUMULATIVE_CELLS = polynomial.polyval(np.linspace(-1, 1, _CELLS + 1)[1:], polynomial.polyint(_LAGRANGE, lbnd=-1))


class Transitions:
    """Given a, omega has the density ‖Σ_k u_k(ω) φ_k‖² with φ_k = L_ak ψ. It is drawn as a panel, then a cell in it."""

    def __init__(self, lindbladian: Lindbladian) -> None:
        expansion = lindbladian.jumps.expansion
        self._jumps = [jumps.reshape(-1, lindbladian.system.dimension).T for jumps in lindbladian.jumps.operators + 0j]
        self._basis = expansion.basis
        self._half_widths = expansion.half_widths
        self._midpoints = lindbladian.center + expansion.midpoints
        # Against the Gram matrix of the φ_k, these give the probability up to the end of each panel.
        overlaps = (expansion.weights[..., None] * expansion.basis).mT @ expansion.basis
        self._cumulative_overlaps = overlaps.reshape(len(overlaps), -1).cumsum(axis=0).T
        self.entries = self._jumps[0].size + self._cumulative_overlaps.size

    def apply(self, label: int, states: States, rng: np.random.Generator) -> tuple[States, NDArray[np.float64]]:
        """The states Â_a(ω)ψ, not normalised, and each ω."""
        count, dimension = states.shape
        draws = rng.random((3, count))
        # The u_k are real, so real and imaginary parts can go side by side through real products.
        terms = (states @ self._jumps[label]).view(np.float64).reshape(count, -1, 2 * dimension)
        gram = (terms @ terms.mT).reshape(count, -1)
        panel = choose(gram @ self._cumulative_overlaps, draws[0])
        at_nodes = (self._basis.take(panel, axis=0) @ terms).view(np.complex128)
        cell = choose(squared_norms(at_nodes) @ _CUMULATIVE_CELLS, draws[1])
        position = (cell + draws[2]) * (2 / _CELLS) - 1
        interpolation = position[:, None] ** _POWERS @ _LAGRANGE
        after = (interpolation[:, None] @ at_nodes.view(np.float64))[:, 0].view(np.complex128)
        return after, self._midpoints[panel] + self._half_widths[panel] * position


def choose(cumulative: NDArray[np.float64], uniform: NDArray[np.float64]) -> NDArray[np.intp]:
    """An index for each row of cumulative weights."""
    index: NDArray[np.intp] = (cumulative > (uniform * cumulative[:, -1])[:, None]).argmax(axis=1)
    return index
