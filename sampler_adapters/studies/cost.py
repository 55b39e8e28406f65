"""How long a run takes to meet a tolerance, for a typical seed.

A run passes when its mean's distance and the reach of its confidence region add up to the tolerance. Detailed balance
anticorrelates the events, so the long-run covariance is at most Λ*, and along its longer axis it is nearly that.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from monitor_service import RunConfig
from monitor_service.rule.guards.exchange import events_to_show_exchange
from monitor_service.rule.region import critical_values, tuned_window
from sampler_adapters.driver import LEAST_SHOTS
from sampler_adapters.physics.evolution.dynamics import ExactModel
from sampler_adapters.physics.numerics import Values
from sampler_adapters.studies.transient import Transient

# The batches of a typical run, beyond which a critical value hardly changes.
_BATCHES = 200
# The mean's own noise at a stop. It is below the median length in two dimensions, 1.18, since a run stops when lucky.
_NOISE = 0.9
# Along a chain the energy exchanges telescope, so its mESS is about this many times its events. A shot gains less.
_CHAIN_GAIN = 1.2


class Cost(NamedTuple):
    """A chain is one shot. `steps` is `shots` times `depth`."""

    events: int
    steps: int
    shots: int
    depth: int


def expected_costs(
    model: ExactModel,
    config: RunConfig,
    transient: Transient,
    distances: Values,
    *,
    delta: float,
    floor: float,
    noise: float,
    time: float,
) -> tuple[Cost, Cost]:
    """The costs of a chain, and of an ensemble that starts at a good depth.

    Args:
        distances: D_Λ of the transient's windows. `floor` and `noise` are in the same metric, the tolerance's.
        noise: The spread of one event.
        time: The least Lindblad time that a shot must reach.
    """
    least = max(exchange_window(model), config.min_scale_events)
    window = max(window_needed(config, floor, noise) / _CHAIN_GAIN, least)
    events = max(window / (1 - config.discard_fraction), least / (1 - config.scale_discard_fraction))
    steps = math.ceil(events / (delta * model.transition_rate))
    chain = Cost(math.ceil(events), steps, 1, steps)

    # Where the transient takes a quarter of the room above the floor. Any shallower, and the shots soar.
    transients = np.maximum.accumulate(distances[::-1])[::-1]
    ready = (transients <= (config.tolerance - floor) / 4) & (transient.times >= time) & (transient.window_events >= 1)
    at = int(ready.argmax()) if ready.any() else len(ready) - 1
    offset = floor + min(float(distances[at]), (config.tolerance - floor) / 4)
    window = max(window_needed(config.replace(kind="ensemble"), offset, noise), least)
    end, in_window, in_shot = transient.times[at], transient.window_events[at], transient.events[at]
    if not ready.any() and in_window < 1:
        # A state that starts settled has a transient too short to hold an event.
        end, in_window, in_shot = 2 / model.transition_rate, 1.0, 2.0
    shots, depth = max(math.ceil(window / in_window), LEAST_SHOTS), math.ceil(end / delta)
    return chain, Cost(math.ceil(shots * in_shot), shots * depth, shots, depth)


def window_needed(config: RunConfig, offset: float, noise: float) -> float:
    """The events in a window that passes, if its true distance is `offset` and one event's spread is `noise`."""
    tolerance = config.tolerance
    # In standard errors. A time-uniform region is taken where it is tightest.
    reach = math.sqrt(critical_values(config, _BATCHES, tuned_window(config)).ellipse)
    share = offset / tolerance
    error = scipy.optimize.brentq(lambda x: math.hypot(share, _NOISE * x) + reach * x - 1, 0, 1, xtol=1e-15)
    return float((noise / tolerance / max(error, 1e-15)) ** 2)


def exchange_window(model: ExactModel) -> float:
    """The events that show the monitor that energy is exchanged. Infinite if none do."""
    (square, fourth), _ = model.marginal_covariance.tolist()
    return events_to_show_exchange(RunConfig(**model.settings), square, fourth)
