"""How many standard errors a reading must clear in a record that is looked at again and again, and at what cost."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values

# A test is tightest once its standard error is a quarter of its limit, which is about when a typical run passes.
_TIGHTEST_SHARE = 0.25
_TIGHTEST_RATIO = 7.0
# Long before that, nothing can pass, and the boundary is held at about four standard errors. It would otherwise grow
# without bound, and no early reading would have an interval.
_LEAST_RATIO = 0.5
#: Advice promises no error rate, and a wrong turn only costs shots, so it acts on this many standard errors.
HINT_ERRORS = 2.5


def errors_needed(
    config: RunConfig, units: ArrayLike, error: ArrayLike, limit: ArrayLike, *, sides: ArrayLike = 1
) -> Values:
    """The multiple of a standard error that chance exceeds with probability α, on one side or on either.

    For a time-uniform run it is the one-sided normal-mixture boundary of Howard, Ramdas, McAuliffe and Sekhon,
    z² = 2(1 + 1/r) ln(1 + √(1 + r) / 2α), where r grows with the precision 1 / error². Otherwise it is Student's.

    Args:
        units: The independent groups or batches behind each error.
        limit: What each reading is compared with, which sets where the boundary is tightest.
        sides: The ways in which chance could mislead, among which α is shared.
    """
    alpha, degrees = config.alpha / np.asarray(sides), np.maximum(np.asarray(units, float) - 1, 2)
    if not config.time_uniform:
        return np.asarray(-stdtrit(degrees, alpha) * np.ones(np.shape(error)))
    with np.errstate(all="ignore"):
        ratio = _TIGHTEST_RATIO * (_TIGHTEST_SHARE * np.asarray(limit) / error) ** 2
    # With fmax, NaN takes the least ratio too.
    ratio = np.minimum(np.fmax(ratio, _LEAST_RATIO), 1e12)
    squared = 2 * (1 + 1 / ratio) * np.log1p(np.sqrt(1 + ratio) / (2 * alpha))
    # The same allowance for an estimated variance as the balance rule makes.
    return np.asarray(np.sqrt(degrees * np.expm1(np.minimum(squared / (degrees - 1), math.log(1e20)))))


# With today's estimate this near to its limit or beyond, a start's need is reckoned as if it were no nearer.
_LEAST_ROOM = 0.2


class Need(NamedTuple):
    """By start, the factor by which its shots must grow: at least, most likely, and at most."""

    least: Values
    likely: Values
    most: Values


def need_of(offset: Values, error: Values, margin: Values, limit: Values | float) -> Need:
    """For a test that passes once |offset| + margin is within the limit. Margins shrink as the root of the shots."""
    with np.errstate(all="ignore"):
        rooms = (
            limit - np.maximum(np.abs(offset) - error, 0),
            np.maximum(limit - np.abs(offset), _LEAST_ROOM * limit),
            limit - np.abs(offset) - error,
        )
        least, likely, most = (np.where(room > 0, (margin / room) ** 2, np.inf) for room in rooms)
    return Need(np.minimum(least, likely), likely, np.maximum(most, likely))


def shared(need: Need, errors: Values) -> Need:
    """The need of a comparison between starts, which falls most on the start that has the greatest error."""
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(errors**2 / (errors**2).mean(), nan=1.0, posinf=1.0)
    return Need(*(np.max(part) * np.maximum(shares, 1e-9) for part in need))


def greatest(needs: list[Need]) -> Need:
    return Need(*np.max(needs, axis=0))
