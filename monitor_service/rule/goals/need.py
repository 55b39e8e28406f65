"""How many more shots a test needs."""

from typing import NamedTuple

import numpy as np

from monitor_service.rule.rates import Values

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
