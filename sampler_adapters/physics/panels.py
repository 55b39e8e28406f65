"""Where omega can fall, cut into panels on which every transition's amplitude is a polynomial."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Values

# On panels one sigma_E wide, a polynomial through 8 Gauss nodes follows a Gaussian to 1e-7.
PANEL_NODES, PANEL_WEIGHTS = legendre.leggauss(8)
_HIGHEST_TERMS = np.linalg.inv(legendre.legvander(PANEL_NODES, 7))[-2:]
# A panel is dropped where every amplitude is below this share of its peak, and halved where its two highest Legendre
# terms are above the second.
_NEGLIGIBLE = 1e-7
_ROUGH = 5e-5
_MOST_PANELS = 3000
_MOST_HALVINGS = 40


def find_panels(log_amplitudes: Callable[[Values], Values], frequencies: Values) -> tuple[Values, Values]:
    """The midpoints and half-widths of panels symmetric about C, all in units of σ_E.

    Args:
        log_amplitudes: Of u = ω - C, with a last axis over the frequencies.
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
        terms = np.abs(np.einsum("tn,spnf->sptf", _HIGHEST_TERMS, amplitudes[:, :, 1:-1])).max(axis=(0, 2, 3))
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
