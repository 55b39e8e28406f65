"""Many short, independent trajectories, as the groups of an ensemble."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import GroupBatch
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.arrays import Values
from sampler_adapters.physics.starts import Start
from sampler_adapters.simulator.kernel import Kernel, Scheme
from sampler_adapters.simulator.states import States, start_states


def simulate_shots(
    lindbladian: Lindbladian,
    *,
    delta: float = 0.01,
    start: Start | ArrayLike | None = None,
    scheme: Scheme = "aggregate",
    register_qubits: int | None = None,
    with_energy: bool = False,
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

    Returns:
        That function.

    >>> from sampler_adapters.physics import ising
    >>> sample = simulate_shots(Lindbladian(ising(3), beta=1))
    >>> len(sample(200, 1600, np.random.default_rng(0)))
    200
    """
    kernel = Kernel(lindbladian, delta=delta, scheme=scheme, register_qubits=register_qubits)
    starts = start_states(lindbladian, start)

    def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
        events = kernel.advance(starts(shots, rng), depth, rng)
        size = np.bincount(events.trajectory, minlength=shots)
        energy = _measured(lindbladian, events.states, rng) if with_energy else None
        return GroupBatch(events.omega, events.label, events.step, size=size, depth=depth, energy=energy)

    return sample


def _measured(lindbladian: Lindbladian, states: States, rng: np.random.Generator) -> Values:
    """An energy level for each state, by Born's rule."""
    running = (states.real**2 + states.imag**2).cumsum(axis=1)
    levels = (running[:, :-1] < rng.random((len(states), 1)) * running[:, -1:]).sum(axis=1)
    return np.asarray(lindbladian.energies[levels])
