"""The simulator's floor, estimated where it cannot be computed."""

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics import Floor, Lindbladian
from sampler_adapters.physics.arrays import Values
from sampler_adapters.studies.transient import Transient

# The estimated floor has the depolarising term only, which is over half of the true one on the models tried.
_ESTIMATE_MARGIN = 2.0


def estimated_floor(lindbladian: Lindbladian, delta: float, mixed: Transient, metric: Values) -> Floor:
    """A step depolarises with the probability δ² Tr[(R - R²) ρ] / 4, and the state then relaxes afresh.

    `mixed` is the transient from the maximally mixed state, and `metric` takes a displacement to units of spread.
    """
    rates, weights = lindbladian.rate_operator, lindbladian.gibbs_weights
    if np.linalg.eigvalsh(rates)[-1] > 1 + 1e-9:
        raise InvalidInputError(
            "the couplings give a transition rate above 1; scale them so that the sum of A†A is at most 1",
            field="couplings",
        )
    rate = delta / 4 * float(weights @ (rates - rates @ rates).diagonal().real)
    energy, displacement = mixed.renewed(_ESTIMATE_MARGIN * max(rate, 0))
    distance = float(np.linalg.norm(displacement @ metric))
    return Floor(distance, energy, delta * lindbladian.transition_rate)
