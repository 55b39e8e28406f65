"""The aggregate scheme, for any number of independent trajectories at once."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.simulator.dominant import DominantBranch
from sampler_adapters.simulator.states import States, normalised
from sampler_adapters.simulator.transitions import Transitions, choose

# Outcomes that are not events. A transition's outcome is its label, from 0.
ERROR = -1
UNINTERRUPTED = -2

# A leap is at most a million steps, however rare the transitions are.
_MOST_BITS = 20
# Trajectories go in blocks of this many amplitudes, to keep the intermediate arrays in cache.
_BLOCK_AMPLITUDES = 2**15


class Leap(NamedTuple):
    """By trajectory: the new state, the steps taken, the last step's outcome, and its omega if it was a transition."""

    states: States
    steps: NDArray[np.int64]
    outcome: NDArray[np.intp]
    omega: NDArray[np.float64]


class Trajectories(NamedTuple):
    """The final states, and the columns of all events, ordered by trajectory and then by step (from 1)."""

    states: States
    trajectory: NDArray[np.intp]
    step: NDArray[np.int64]
    label: NDArray[np.intp]
    omega: NDArray[np.float64]


class Kernel:
    """The sampler's step. With c = 1 - √(1 - δ), it takes one of these branches and then applies exp(-iδB):

    - decay, D = 1 - cR, which is dominant;
    - a transition, √(δγ(ω)) Â_a(ω), which is an event;
    - an error, with the remaining weight 1 - D² - δR = c²(R - R²), which leaves the maximally mixed state.

    Args:
        lindbladian: The generator.
        delta: The Lindblad time δ of a step.
        width: How many trajectories are likely to be advanced together. It changes the speed and not the law.

    Attributes:
        longest_leap: The most steps that one leap takes.
        entries: How many matrix entries a leap reads, as a measure of its cost.
    """

    @single_thread
    def __init__(self, lindbladian: Lindbladian, *, delta: float, width: int) -> None:
        if not isinstance(delta, Real) or not 0 < delta < 1:
            raise InvalidInputError(f"delta is {delta!r}; it must lie strictly between 0 and 1", field="delta")
        delta = float(delta)
        rates = lindbladian.rate_operator
        highest = np.linalg.eigvalsh(rates)[-1]
        if highest > 1 + 1e-9:
            raise InvalidInputError(
                f"the couplings give a transition rate of up to {highest:.3g}, and a weak measurement allows 1; "
                "scale them so that the sum of A†A is at most 1",
                field="couplings",
            )
        damping = delta / (1 + math.sqrt(1 - delta))
        angles, axes = np.linalg.eigh(delta * lindbladian.coherent_term)
        rotation = (axes * np.expm1(-1j * angles)) @ axes.conj().T
        self._coherent_step: NDArray[np.complex128] = (np.eye(len(rates)) + rotation).T

        self._block: int = max(1, _BLOCK_AMPLITUDES // len(rates))
        # Four mean waits, so that in equilibrium about 98% of leaps end in an event.
        steps = 4 / max(delta * lindbladian.transition_rate, 4 / 2**_MOST_BITS)
        self._dominant: DominantBranch = DominantBranch(
            rotation - damping * (rates + rotation @ rates),
            bits=math.ceil(math.log2(steps)),
            width=min(width, self._block),
        )
        error = damping**2 / delta * (rates - rates @ rates)
        weights = np.cumsum([error, *lindbladian.label_rates], axis=0)
        self._cumulative_weights: NDArray[np.complex128] = weights.reshape(-1, len(rates)).T
        self._transitions: Transitions = Transitions(lindbladian)
        # Any basis unravels the maximally mixed state. This one does not depend on LAPACK's choices.
        self._computational_states: States = lindbladian.eigenvectors.conj()

        self.longest_leap: int = self._dominant.longest
        self.entries: int = self._dominant.entries + self._cumulative_weights.size + self._transitions.entries

    def leap(self, states: States, most: NDArray[np.int64], rng: np.random.Generator) -> Leap:
        """Takes each state through its next step that is not a decay, or through `most` steps if that comes first.

        `most` is from 1 to `longest_leap`. Stopping short does not bias what follows, since a step's outcome depends
        on the state alone.
        """
        count, dimension = len(states), states.shape[1]
        states, steps = self._dominant.run(states, most, rng)
        interrupted = steps < most
        images = (states @ self._cumulative_weights).view(np.float64).reshape(count, -1, 2 * dimension)
        weights = np.vecdot(images, states.view(np.float64)[:, None])
        outcome = np.where(interrupted, choose(weights, rng.random(count)) + ERROR, UNINTERRUPTED)
        omega = np.zeros(count)
        for branch in sorted(set(outcome.tolist()) - {UNINTERRUPTED}):
            (rows,) = (outcome == branch).nonzero()
            if branch == ERROR:
                after = self._computational_states[rng.integers(dimension, size=len(rows))]
            else:
                after, omega[rows] = self._transitions.apply(branch, states.take(rows, axis=0), rng)
            states[rows] = after @ self._coherent_step
        return Leap(normalised(states), steps + interrupted, outcome, omega)

    @single_thread
    def advance(self, states: States, horizon: ArrayLike, rng: np.random.Generator) -> Trajectories:
        """Takes each state through `horizon` steps: one number for all, or one for each."""
        states = states.copy()
        horizons = np.broadcast_to(horizon, len(states))
        done = np.zeros(len(states), np.int64)
        waiting = np.flatnonzero(horizons > 0)
        active = waiting[:0]
        events = [(active, done[:0], active, np.empty(0))]
        while len(active) or len(waiting):
            # Finished trajectories make room at once, so that the products stay wide.
            room = self._block - len(active)
            active, waiting = np.concatenate([active, waiting[:room]]), waiting[room:]
            leap = self.leap(states[active], np.minimum(horizons[active] - done[active], self.longest_leap), rng)
            states[active] = leap.states
            done[active] += leap.steps
            event = leap.outcome >= 0
            events.append((active[event], done[active[event]], leap.outcome[event], leap.omega[event]))
            active = active[done[active] < horizons[active]]
        trajectory, step, label, omega = (np.concatenate(column) for column in zip(*events, strict=True))
        order = trajectory.argsort(kind="stable")
        return Trajectories(states, trajectory[order], step[order], label[order], omega[order])
