"""One long trajectory, as a source of event batches."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.simulator.kernel import Kernel
from sampler_adapters.simulator.states import States, haar_states, start_state

# A batch is cut off after about 0.2 s. That is counted in matrix entries, as a clock would not be reproducible.
_BATCH_ENTRIES = 200_000_000
_LEAP_OVERHEAD_ENTRIES = 150_000


class Chain(Iterator[EventBatch]):
    """An endless iterator over a trajectory's events. `simulate_chain` makes one.

    Attributes:
        steps_done: The steps taken so far.
    """

    def __init__(
        self, lindbladian: Lindbladian, kernel: Kernel, state: States, rng: np.random.Generator, batch_events: int
    ) -> None:
        self.steps_done = 0
        self._energies = lindbladian.energies
        self._kernel = kernel
        self._state = state
        self._rng = rng
        self._batch_events = batch_events
        self._batch_leaps = max(1, _BATCH_ENTRIES // (_LEAP_OVERHEAD_ENTRIES + kernel.entries))

    @property
    def energy(self) -> float:
        """⟨H⟩ in the state after `steps_done` steps. It never settles: only its average nears the Gibbs energy."""
        return float(np.abs(self._state[0]) ** 2 @ self._energies)

    @single_thread
    def __next__(self) -> EventBatch:
        omega, label, step = [], [], []
        state, steps_done = self._state, self.steps_done
        # A batch ends between leaps and never shortens one, so its size cannot change the record.
        most = np.array([self._kernel.longest_leap])
        for _ in range(self._batch_leaps):
            leap = self._kernel.leap(state, most, self._rng)
            state = leap.states
            steps_done += leap.steps.item()
            if (outcome := leap.outcome.item()) >= 0:
                omega.append(leap.omega.item())
                label.append(outcome)
                step.append(steps_done)
                if len(omega) == self._batch_events:
                    break
        batch = EventBatch(omega, label, step, steps_done=steps_done)
        # Moved on only now, so that a KeyboardInterrupt leaves the chain where its last batch ended.
        self._state, self.steps_done = state, steps_done
        return batch


def simulate_chain(
    lindbladian: Lindbladian,
    *,
    delta: float = 0.01,
    seed: int,
    start: ArrayLike | None = None,
    batch_events: int = 500,
) -> Chain:
    """Starts one trajectory of the weak-measurement sampler.

    Args:
        lindbladian: The generator that the sampler follows.
        delta: The Lindblad time δ of a step.
        seed: Fixes the record, whatever `batch_events` is.
        start: A state vector in the computational basis. The default is Haar-random.
        batch_events: The most events in a batch. A batch that is slow to fill comes back shorter, or empty.

    >>> from sampler_adapters.physics import ising
    >>> batch = next(simulate_chain(Lindbladian(ising(3), beta=1), seed=0))
    >>> len(batch), batch.steps_done == int(batch.step[-1])
    (500, True)
    """
    for field, value, least in (("seed", seed, 0), ("batch_events", batch_events, 1)):
        if not isinstance(value, Integral) or value < least:
            raise InvalidInputError(f"{field} is {value!r}; it must be a whole number from {least}", field=field)
    rng = np.random.default_rng(seed)
    state = haar_states(lindbladian, 1, rng) if start is None else start_state(lindbladian, start)
    return Chain(lindbladian, Kernel(lindbladian, delta=delta, width=1), state, rng, batch_events)
