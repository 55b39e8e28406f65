"""The simulator's records, as one long chain or as an ensemble's shots, and the settings that go with them."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import EventBatch, GroupBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.observables import Observables, means_in
from sampler_adapters.physics.starts import Start
from sampler_adapters.simulator.kernel import Kernel, Scheme, States, start_states
from sampler_adapters.weak_measurement import FrequencyRegister

# A run's starts share one kernel, whose tables take half a minute and a GiB at 11 qubits.
_kernels_in_use = WeakValueDictionary[tuple[Lindbladian, str], Kernel]()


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
        self._parts = kernel.split(state)
        self._rng = rng
        self._batch_events = batch_events

    @property
    def energy(self) -> float:
        """⟨H⟩ in the state after `steps_done` steps. It never settles: only its average nears the Gibbs energy."""
        return float(np.abs(self._kernel.join(self._parts)[0]) ** 2 @ self._energies)

    def __next__(self) -> EventBatch:
        parts = self._parts.copy()
        batch = self._kernel.follow(parts, self.steps_done, self._batch_events, self._rng)
        # Moved on only now, so that a KeyboardInterrupt leaves the chain where its last batch ended.
        self._parts, self.steps_done = parts, batch.steps_done
        return batch


def simulate_chain(
    lindbladian: Lindbladian,
    *,
    delta: float = 0.01,
    seed: int,
    start: Start | ArrayLike | None = None,
    batch_events: int = 500,
    scheme: Scheme = "aggregate",
    register_qubits: int | None = None,
) -> Chain:
    """Starts one trajectory of the weak-measurement sampler.

    Args:
        lindbladian: The generator that the sampler follows.
        delta: The Lindblad time δ of a step.
        seed: Fixes the record, whatever `batch_events` is.
        start: A state vector, or a density matrix to draw one from, in the computational basis. The default is
            Haar-random.
        batch_events: The most events in a batch. A batch that is slow to fill comes back shorter, or empty.
        scheme: "aggregate" takes a run of decays whole, and "direct" a step at a time. They have the same law.
        register_qubits: The size of a finite frequency register, simulated with its exact error terms. By default
            omega is continuous and an error depolarises.

    Returns:
        The trajectory's batches, without end.

    >>> from sampler_adapters.physics import ising
    >>> batch = next(simulate_chain(Lindbladian(ising(3), beta=1), seed=0))
    >>> len(batch), batch.steps_done == int(batch.step[-1])
    (500, True)
    """
    for field, value, least in (("seed", seed, 0), ("batch_events", batch_events, 1)):
        if not isinstance(value, Integral) or value < least:
            raise InvalidInputError(f"{field} is {value!r}; it must be a whole number from {least}", field=field)
    rng = np.random.default_rng(seed)
    state = start_states(lindbladian, start)(1, rng)
    kernel = Kernel(lindbladian, delta=delta, scheme=scheme, register_qubits=register_qubits)
    return Chain(lindbladian, kernel, state, rng, batch_events)


def simulate_shots(
    lindbladian: Lindbladian,
    *,
    delta: float = 0.01,
    start: Start | ArrayLike | None = None,
    scheme: Scheme = "aggregate",
    register_qubits: int | None = None,
    with_energy: bool = False,
    observables: Observables | None = None,
) -> Callable[[int, int, np.random.Generator], GroupBatch]:
    """A function of (shots, depth, generator) that simulates fresh shots, each a group of its own.

    Args:
        lindbladian: The generator that the sampler follows.
        delta: The Lindblad time δ of a step.
        start: A state vector, or a density matrix from which each shot draws one, in the computational basis. By
            default each shot starts from a Haar-random state of its own.
        scheme: "aggregate" takes a run of decays whole, and "direct" a step at a time. They have the same law.
        register_qubits: The size of a finite frequency register, simulated with its exact error terms. By default
            omega is continuous and an error depolarises.
        with_energy: Measure the energy at the end of each shot.
        observables: A `Hamiltonian` for each name. Each group gets their means in its last state.

    Returns:
        The function that simulates shots.

    >>> from sampler_adapters.physics import ising
    >>> sample = simulate_shots(Lindbladian(ising(3), beta=1))
    >>> len(sample(200, 1600, np.random.default_rng(0)))
    200
    """
    key = lindbladian, repr((delta, scheme, register_qubits))
    kernel = _kernels_in_use.get(key) or Kernel(
        lindbladian, delta=delta, scheme=scheme, register_qubits=register_qubits
    )
    _kernels_in_use[key] = kernel
    starts = start_states(lindbladian, start)

    @single_thread
    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        events = kernel.advance(starts(shots, rng), depth, rng)
        size = np.bincount(events.trajectory, minlength=shots)
        energy = _measured(lindbladian, events.states, rng) if with_energy else None
        means = _means(lindbladian, events.states, observables) if observables else None
        return GroupBatch(
            events.omega, events.label, events.step, size=size, depth=depth, energy=energy, observables=means
        )

    return sample


def _means(lindbladian: Lindbladian, states: States, observables: Observables) -> dict[str, Values]:
    """The observables' means in states that are given in the energy eigenbasis."""
    vectors = states @ lindbladian.eigenvectors.T
    return means_in(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), observables)


def _measured(lindbladian: Lindbladian, states: States, rng: np.random.Generator) -> Values:
    """An energy level for each state, by Born's rule."""
    running = (states.real**2 + states.imag**2).cumsum(axis=1)
    levels = (running[:, :-1] < rng.random((len(states), 1)) * running[:, -1:]).sum(axis=1)
    return np.asarray(lindbladian.energies[levels])


def simulator_settings(lindbladian: Lindbladian, *, register_qubits: int | None = None) -> dict[str, Any]:
    """The fields of `RunConfig` that the sampler fixes. A register's grid has its own `no_exchange_variance`.

    Args:
        lindbladian: The generator that the sampler follows.
        register_qubits: The size of a finite frequency register, if it has one.

    Returns:
        Keywords for `RunConfig`.

    >>> from sampler_adapters.physics import ising
    >>> round(simulator_settings(Lindbladian(ising(3), beta=1), register_qubits=4)["no_exchange_variance"], 2)
    0.7
    """
    if register_qubits is None:
        return lindbladian.settings
    register = FrequencyRegister.of(lindbladian, register_qubits)
    return lindbladian.settings | {"no_exchange_variance": register.no_exchange_variance}
