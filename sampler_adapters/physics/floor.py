"""How near a sampler can come to equilibrium."""

from typing import NamedTuple


class Floor(NamedTuple):
    """What a sampler's own stationary state looks like. A tolerance below `distance` is never reached.

    Attributes:
        distance: From its record's moments to the target, in the metric of that record's covariance.
        energy_error: Its energy less the Gibbs energy.
        events_per_step: Its acceptance rate.
    """

    distance: float
    energy_error: float
    events_per_step: float
