"""Is a gap between the starts closing, or there to stay? The gaps are by pair of starts and by rung."""

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.config import RunConfig
from monitor_service.rule.margins import errors_needed
from monitor_service.rule.means import Means
from monitor_service.rule.rates import Values

#: A gap that has clearly kept this share over two doublings of the depth has not shrunk.
KEPT = 0.6
# Unless it seems to have kept less than this over the last one, as a slow exponential does.
_LATELY_KEPT = 0.75
# A gap that is known to this share of itself, and is still not seen to stay, is followed down.
_SHARP = 0.05


def has_lasting_gap(config: RunConfig, gaps: Means, limit: float, rung: int) -> bool:
    """Whether some gap is clearly beyond the limit, and has clearly not shrunk over two doublings."""
    if rung < 2:
        return False
    gap, error, units = gaps.at((..., rung))
    is_wide = gap - error * errors_needed(config, units, error, limit) > limit
    excess, error = _excess(gaps, rung, rung - 2, KEPT)
    has_stayed = excess > error * errors_needed(config, units, error, (1 - KEPT) * gap)
    return bool((is_wide & has_stayed & ~_is_closing_lately(gaps, rung)).any())


def may_be_closing(gaps: Means, rung: int) -> bool:
    """Whether a greater depth is a better bet than more shots, for the widest gap."""
    if rung < 2 or np.isnan(gaps.value[:, [rung - 2, rung]]).any():
        return True
    widest = gaps.value[:, rung].argmax()
    excess, error = (part[widest] for part in _excess(gaps, rung, rung - 2, KEPT))
    # Going deeper on a blurred gap would run away, since a ledger blurs further with depth.
    is_sharp = error < _SHARP * gaps.value[widest, rung]
    return bool(excess < -error or (is_sharp and excess < 2 * error) or _is_closing_lately(gaps, rung)[widest])


def _is_closing_lately(gaps: Means, rung: int) -> NDArray[np.bool_]:
    excess, error = _excess(gaps, rung, rung - 1, _LATELY_KEPT)
    return excess < -error


def _excess(gaps: Means, rung: int, earlier_rung: int, share: float) -> tuple[Values, Values]:
    """By how much each gap exceeds a share of an earlier one, with the error of that."""
    now, earlier = gaps.at((..., rung)), gaps.at((..., earlier_rung))
    return now.value - share * earlier.value, np.hypot(now.error, share * earlier.error)
