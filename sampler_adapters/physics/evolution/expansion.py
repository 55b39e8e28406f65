"""The amplitude of a transition, expanded in a few functions of omega that are polynomials on a row of panels."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from monitor_service import InvalidInputError
from sampler_adapters.physics.evolution.transition_rates import Rate
from sampler_adapters.physics.numerics import Values

# The number of terms grows with the Bohr frequencies that sigma_E can tell apart, and the tables for omega as its cube.
_MOST_FREQUENCIES = 1000
# Beyond this, rounding in the energies is a visible share of sigma_E.
_FINEST = 1e9
# The relative error of an amplitude. It is orthogonal to what is kept, so a rate is off by its square.
_TOLERANCE = 1e-6
# Every rate is zero in double precision long before beta * sigma_E gets here.
_COLDEST = 1e4

# On panels one sigma_E wide, a polynomial through 8 Gauss nodes follows a Gaussian to 1e-7.
PANEL_NODES, PANEL_WEIGHTS = legendre.leggauss(8)
HIGHEST_TERMS = np.linalg.inv(legendre.legvander(PANEL_NODES, 7))[-2:]
# A panel is dropped where every amplitude is below this share of its peak, and halved where its two highest Legendre
# terms are above the second.
_NEGLIGIBLE = 1e-7
_ROUGH = 5e-5
_MOST_PANELS = 3000
_MOST_HALVINGS = 40


class Expansion:
    """√γ(ω) f̂(ω - ν) = Σ_k u_k(ω) v_k(ν), with real, orthonormal u_k in order of falling importance.

    The u_k are polynomials on each of a row of panels, which may have gaps. C is never inside a panel, so none of them
    spans the kink of the Metropolis rate.

    Attributes:
        midpoints: The panels' midpoints, in ω - C.
        half_widths: Half of each panel's width.
        nodes: The Gauss nodes in ω - C, by panel and node.
        weights: The nodes' quadrature weights.
        basis: u_k at the nodes, by panel, node and k.
    """

    def __init__(self, bohr_frequencies: Values, *, beta: float, sigma_e: float, rate: Rate) -> None:
        self._sigma_e, self._rate = sigma_e, rate
        self._beta = min(beta, _COLDEST / sigma_e)
        self._center = -beta * sigma_e**2 / 2
        samples = self._samples(bohr_frequencies)
        panels = find_panels(lambda u: self._log_amplitudes(sigma_e * u, samples), samples / sigma_e)
        self.midpoints, self.half_widths = (sigma_e * column for column in panels)
        self.nodes = self.midpoints[:, None] + self.half_widths[:, None] * PANEL_NODES
        self.weights = self.half_widths[:, None] * PANEL_WEIGHTS

        logs = self._weighted_logs(samples)
        # Each ν counts alike, however rare its transitions: a cold system makes the rare ones only.
        logs = logs[:, np.isfinite(logs.max(axis=0))]
        columns = np.exp(logs - logs.max(axis=0))
        vectors, values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
        self._vectors = vectors[:, values > _TOLERANCE]
        self.basis = self._vectors.reshape(*self.nodes.shape, -1) / np.sqrt(self.weights)[..., None]

    @property
    def rank(self) -> int:
        return int(self.basis.shape[-1])

    def coefficients(self, bohr_frequencies: Values) -> Values:
        """v_k(ν), by k and ν."""
        return np.asarray(self._vectors.T @ np.exp(self._weighted_logs(bohr_frequencies)))

    def _samples(self, bohr_frequencies: Values) -> Values:
        """Frequencies whose amplitudes span those of all: each distinct one, or else a grid about them."""
        scaled = bohr_frequencies.ravel() / self._sigma_e
        if scaled.max() <= _FINEST:
            distinct = scaled[np.unique(np.rint(scaled * 1e7), return_index=True)[1]]
            spacing = min(1 / 4, scaled.max() / 16) or 1.0
            grid = spacing * np.unique([np.floor(scaled / spacing), np.ceil(scaled / spacing)])
            # A grid interpolates only where it has a few points on either side.
            padded = spacing * np.unique(np.rint(grid[:, None] / spacing) + np.arange(-2, 3))
            samples = min(distinct, padded, key=len)
            if len(samples) <= _MOST_FREQUENCIES:
                return np.asarray(self._sigma_e * samples)
        raise InvalidInputError(
            f"sigma_e is {self._sigma_e:g}, too small for this spectrum; raise it, or take 0 for the Davies limit",
            field="sigma_e",
        )

    def _log_amplitudes(self, u: Values, bohr_frequencies: Values) -> Values:
        """The log of √γ(ω) f̂(ω - ν), with a last axis over ν."""
        detuning = (u[..., None] - bohr_frequencies) / self._sigma_e - self._beta * self._sigma_e / 2
        log_rate = self._rate.log(u, self._beta, self._center)[..., None]
        return np.asarray((log_rate - math.log(self._sigma_e * math.sqrt(2 * math.pi))) / 2 - detuning**2 / 4)

    def _weighted_logs(self, bohr_frequencies: Values) -> Values:
        """The log of √(w γ(ω)) f̂(ω - ν), by node and ν, where w is the node's quadrature weight."""
        return self._log_amplitudes(self.nodes.ravel(), bohr_frequencies) + np.log(self.weights.reshape(-1, 1)) / 2


def find_panels(log_amplitudes: Callable[[Values], Values], frequencies: Values) -> tuple[Values, Values]:
    """The midpoints and half-widths of panels symmetric about C, all in units of σ_E.

    Args:
        log_amplitudes: ln(√γ f̂) as a function of u = ω - C, with a last axis over the frequencies.
        frequencies: Some Bohr frequencies ν, such that each of the others is within σ_E/4 of one.
    """
    # A rate pulls each Gaussian from its ν towards C, so the panels start at C and are refined only where they matter.
    reach = 2.0 ** math.ceil(math.log2(np.abs(frequencies).max() + 10))
    lows, widths = np.zeros(1), np.array([reach])
    peaks = np.full(len(frequencies), -np.inf)
    for _ in range(_MOST_HALVINGS + math.ceil(math.log2(reach))):
        if len(lows) > _MOST_PANELS:
            raise InvalidInputError(
                "sigma_e is too small to follow this many Bohr frequencies; raise it, or take 0 for the Davies limit",
                field="sigma_e",
            )
        points = lows[:, None] + widths[:, None] * np.concatenate([[0], (1 + PANEL_NODES) / 2, [1]])
        logs = log_amplitudes(np.array([points, -points]))
        peaks = np.maximum(peaks, logs.max(axis=(0, 1, 2)))
        amplitudes = np.exp(logs - np.where(np.isfinite(peaks), peaks, 0))
        # An amplitude's log is concave and its peak is at least σ_E wide or at C, so in a wide panel a peak can hide
        # only beside the highest point seen.
        highest = amplitudes.max(axis=(0, 2, 3))
        wide = widths > 1
        near_top = (logs.max(axis=2) >= logs.max(axis=(1, 2), keepdims=True)[:, :, 0] - 1e-9).any(axis=(0, 2))
        kept = (highest > _NEGLIGIBLE) | (wide & (near_top | np.roll(near_top, 1) | np.roll(near_top, -1)))
        terms = np.abs(np.einsum("tn,spnf->sptf", HIGHEST_TERMS, amplitudes[:, :, 1:-1])).max(axis=(0, 2, 3))
        # A peak at an edge that falls away before the first node is as rough as can be.
        hidden = (amplitudes[:, :, 0] > 2 * amplitudes[:, :, 1] + _ROUGH).any(axis=(0, 2))
        split = kept & (wide | hidden | (terms > _ROUGH))
        lows, widths, split = lows[kept], widths[kept], split[kept]
        if not split.any():
            break
        widths = np.where(split, widths / 2, widths)
        lows, widths = np.concatenate([lows, (lows + widths)[split]]), np.concatenate([widths, widths[split]])
        order = lows.argsort()
        lows, widths = lows[order], widths[order]
    if not len(lows):
        raise InvalidInputError("the rate is 0 wherever omega could fall, so nothing would ever happen", field="rate")
    middles = lows + widths / 2
    return np.concatenate([-middles[::-1], middles]), np.concatenate([widths[::-1], widths]) / 2
