"""The exact evolution as an ensemble sees it, and the estimate of a large simulator's floor that follows from it."""

import math
from itertools import count

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from monitor_service import InvalidInputError
from sampler_adapters.physics import Floor, Lindbladian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import ExactModel
from sampler_adapters.physics.numerics import Values

_PER_DOUBLING = 8
# In units of the least time between transitions. What is left after a million of them counts as conserved.
_EARLIEST, _LATEST = 2.0**-7, 1e6

# The estimated floor has the depolarising term only, which is over half of the true one on the models tried.
_ESTIMATE_MARGIN = 2.0


class Transient:
    """A relaxation on a geometric grid of times, followed until the energy error stays below `precision` for good.

    Attributes:
        times: 0, and then the grid.
        energy_errors: The energy less the Gibbs energy, at each time.
        displacements: θ - θ* of the record in (t/2, t].
        events: The mean number of a shot's events in (0, t].
        window_events: The mean number of a shot's events in (t/2, t].
    """

    @single_thread
    def __init__(self, model: ExactModel, start: ArrayLike | None, precision: float) -> None:
        relaxation, unit = model.evolve(start), model.least_wait
        grid: list[float] = []
        for index in count():
            grid.append(unit * _EARLIEST * 2 ** (index / _PER_DOUBLING))
            if index > _PER_DOUBLING and index % _PER_DOUBLING == 0:
                # The trace distance never rises, so at t/2 it bounds the whole window and all that comes after.
                left = np.abs(np.linalg.eigvalsh(relaxation.state(grid[-1] / 2) - model.state_at_rest)).sum() / 2
                if left * np.ptp(model.energies) < precision or grid[-1] > _LATEST * unit:
                    break
        times = np.array([0.0, *grid])
        rates = np.array([relaxation.transition_rate(time) for time in times])
        moments = np.array([(1, *relaxation.displacement(time)) for time in times])
        windows = sliding_window_view((moments * (rates * times)[:, None])[1:], _PER_DOUBLING + 1, axis=0)
        sums = scipy.integrate.simpson(windows, dx=math.log(2) / _PER_DOUBLING)
        events = np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2)

        self.times: Values = np.array([0.0, *grid[_PER_DOUBLING:]])
        self.energy_errors: Values = np.array([relaxation.energy_error(time) for time in self.times])
        self.displacements: Values = np.vstack([moments[0, 1:], sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)])
        self.events: Values = np.concatenate([[0], events[_PER_DOUBLING:]])
        self.window_events: Values = np.concatenate([[0], sums[:, 0]])

    def nearest_miss(self, energy_error: float, whitening: Values) -> tuple[float, float] | None:
        """The least distance of any window that ends beyond this energy error, and the last time that one does.

        Both curves are taken as straight between grid points, so a displacement that changes sign there is not missed.
        None if the energy is always within the error.
        """
        points, least, last = self.displacements @ whitening, math.inf, 0.0
        for sign in (1, -1):
            excess = sign * self.energy_errors - energy_error
            for at in np.flatnonzero(np.maximum(excess[:-1], excess[1:]) > 0):
                before, after = excess[at : at + 2]
                low = 0.0 if before > 0 else before / (before - after)
                high = 1.0 if after > 0 else before / (before - after)
                move = points[at + 1] - points[at]
                share = np.clip(-(points[at] @ move) / (move @ move or 1.0), low, high)
                least = min(least, float(np.linalg.norm(points[at] + share * move)))
                last = max(last, float(self.times[at] + high * (self.times[at + 1] - self.times[at])))
        return None if least == math.inf else (least, last)

    def renewed(self, rate: float) -> tuple[float, Values]:
        """The stationary energy error and displacement, if the state is put back to its start at this rate."""
        survival = rate * np.exp(-rate * self.times)
        # A window's mean lags the instant, which stretches its integral over time by 2 ln 2.
        displacement = scipy.integrate.trapezoid(survival * self.displacements.T, self.times) / (2 * math.log(2))
        return float(scipy.integrate.trapezoid(survival * self.energy_errors, self.times)), displacement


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
