"""How long a run takes to meet a tolerance, for a typical seed.

A run passes when its mean's distance and the reach of its confidence region add up to the tolerance. Detailed balance
anticorrelates the events, so the long-run covariance is at most Λ*, and along its longer axis it is nearly that.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from monitor_service import RunConfig
from sampler_adapters.physics import Lindbladian

# In standard errors at α = 0.05: a pointwise region, and a time-uniform one near where it is tightest.
CHAIN_REACH, ENSEMBLE_REACH = math.sqrt(6.1), math.sqrt(11.6)
# The mean's own noise at a stop. It is below the median length in two dimensions, 1.18, since a run stops when lucky.
_NOISE = 0.9
# The guard on energy exchange wants the mean of u² above that of a frozen sampler by this many errors, and this share.
_EXCHANGE_ERRORS, _EXCHANGE_SHARE = 3.3, 0.01


class Cost(NamedTuple):
    """A chain is one shot. `steps` is `shots` times `depth`."""

    events: int
    steps: int
    shots: int
    depth: int


def window_needed(config: RunConfig, offset: float, noise: float, reach: float) -> float:
    """The events in a window that passes, if its true distance is `offset` and one event's spread is `noise`."""
    tolerance = config.tolerance
    error = brentq(lambda x: math.hypot(offset / tolerance, _NOISE * x) + reach * x - 1, 0, 1, xtol=1e-15)
    return float((noise / tolerance / max(error, 1e-15)) ** 2)


def exchange_window(lindbladian: Lindbladian) -> float:
    """The events that show the monitor that energy is exchanged. Infinite if none do."""
    if not lindbladian.sigma_e:
        return 0.0
    (square, fourth), _ = lindbladian.marginal_covariance
    u = np.linspace(-10, 10, 20_001) * lindbladian.sigma_e
    logs = lindbladian.rate.log(u, lindbladian.beta, lindbladian.center)
    logs = logs - ((u + lindbladian.center) / lindbladian.sigma_e) ** 2 / 2
    frozen = np.average(u * u, weights=np.exp(logs - logs.max()))
    if square <= (1 + _EXCHANGE_SHARE) * frozen:
        return math.inf
    return float((fourth - square**2) * (_EXCHANGE_ERRORS / (square - frozen)) ** 2)
