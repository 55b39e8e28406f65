"""The amplitude of a transition, expanded in a few functions of omega."""

import math

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError

# On panels one sigma_E wide, a polynomial through 8 Gauss nodes follows a Gaussian to 1e-7.
PANEL_NODES, PANEL_WEIGHTS = np.polynomial.legendre.leggauss(8)

# The number of terms grows as the spectral width over sigma_E, and the tables that draw omega as its cube.
MAX_RESOLUTION = 100
# The relative error of an amplitude. It is orthogonal to what is kept, so a rate is off by its square.
_TOLERANCE = 1e-6
# Omega is cut off where its density is down by exp(-7.5² / 2) = 6e-13.
_TAIL = 7.5
# Every rate is zero in double precision long before beta * sigma_E gets here.
_COLDEST = 1e4


class Expansion:
    """√γ(ω) f̂(ω - ν) = Σ_k u_k(ω) v_k(ν) for the Metropolis rate γ, with orthonormal u_k.

    The u_k are polynomials on each of a row of panels. C is the edge of a panel, so none of them spans γ's kink.

    Attributes:
        edges: The panels' edges, in ω - C.
        nodes: The Gauss nodes in ω - C, by panel and node.
        weights: Their quadrature weights.
        basis: u_k at the nodes, by panel, node and k.
    """

    def __init__(self, bohr_frequencies: NDArray[np.float64], *, beta: float, sigma_e: float) -> None:
        width = float(bohr_frequencies.max())
        if width > MAX_RESOLUTION * sigma_e:
            raise InvalidInputError(
                f"sigma_e is {sigma_e:g}, too small for a spectrum {width:.3g} wide; "
                f"it must be at least 1/{MAX_RESOLUTION} of that width",
                field="sigma_e",
            )
        self._sigma_e = sigma_e
        self._coldness = min(beta * sigma_e, _COLDEST)
        self.edges = sigma_e * _panel_edges(width / sigma_e, self._coldness)
        half_widths = np.diff(self.edges)[:, None] / 2
        self.nodes = self.edges[:-1, None] + half_widths * (1 + PANEL_NODES)
        self.weights = half_widths * PANEL_WEIGHTS

        grid = np.linspace(-width, width, 32 + math.ceil(8 * width / sigma_e))
        distinct = np.unique(bohr_frequencies)
        logs = self._log_amplitudes(distinct if len(distinct) < len(grid) else grid)
        # Each ν counts alike, however rare its transitions: a cold system makes the rare ones only.
        columns = np.exp(logs - logs.max(axis=0))
        vectors, values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
        self._vectors = vectors[:, values > _TOLERANCE]
        self.basis = self._vectors.reshape(*self.nodes.shape, -1) / np.sqrt(self.weights)[..., None]

    @property
    def rank(self) -> int:
        return int(self.basis.shape[-1])

    def coefficients(self, bohr_frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """v_k(ν), by k and ν."""
        return np.asarray(self._vectors.T @ np.exp(self._log_amplitudes(bohr_frequencies)))

    def _log_amplitudes(self, bohr_frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """The log of √(weight γ(ω)) f̂(ω - ν), by node and ν."""
        offset = self.nodes.reshape(-1, 1) / self._sigma_e
        log_rate = -self._coldness * np.maximum(offset, 0)
        detuning = offset - self._coldness / 2 - bohr_frequencies / self._sigma_e
        log_weight = np.log(self.weights.reshape(-1, 1) / (self._sigma_e * math.sqrt(2 * math.pi)))
        return np.asarray((log_weight + log_rate) / 2 - detuning**2 / 4)


def _panel_edges(width: float, coldness: float) -> NDArray[np.float64]:
    """Edges symmetric about C, in units of sigma_E, for a spectral width in those units and beta * sigma_E."""
    # Above C, the largest ν gives omega a Gaussian density about this point.
    peak = width - coldness / 2
    reach = peak + math.hypot(min(peak, 0), _TAIL)
    # Next to the kink a density can fall as fast as exp(-beta |ω - C|), so the panels start narrow and double.
    edges = [2 / max(coldness, 2)]
    while edges[-1] < reach:
        edges.append(edges[-1] + min(edges[-1], 1))
    return np.array([*(-edge for edge in reversed(edges)), 0, *edges])
