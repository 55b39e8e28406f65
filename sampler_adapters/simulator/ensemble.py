"""Many short, independent trajectories, as the groups of an ensemble."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import GroupBatch
from sampler_adapters.physics import Lindbladian
from sampler_adapters.simulator.kernel import Kernel
from sampler_adapters.simulator.states import haar_states, start_state

_WIDTH = 1000


def simulate_shots(
    lindbladian: Lindbladian, *, delta: float = 0.01, start: ArrayLike | None = None
) -> Callable[[int, int, np.random.Generator], GroupBatch]:
    """A function of (shots, depth, generator) that simulates fresh shots, each a group of its own.

    Args:
        lindbladian: The generator that the sampler follows.
        delta: The Lindblad time δ of a step.
        start: The state vector, in the computational basis, that every shot starts from. By default each shot starts
            from a Haar-random state of its own.

    >>> from sampler_adapters.physics import ising
    >>> sample = simulate_shots(Lindbladian(ising(3), beta=1))
    >>> len(sample(200, 1600, np.random.default_rng(0)))
    200
    """
    kernel = Kernel(lindbladian, delta=delta, width=_WIDTH)
    state = None if start is None else start_state(lindbladian, start)

    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        states = haar_states(lindbladian, shots, rng) if state is None else state.repeat(shots, axis=0)
        events = kernel.advance(states, depth, rng)
        size = np.bincount(events.trajectory, minlength=shots)
        return GroupBatch(events.omega, events.label, events.step, size=size, depth=depth)

    return sample
