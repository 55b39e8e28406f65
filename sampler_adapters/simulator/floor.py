"""The floor of the simulator's own channel."""

import math

import numpy as np

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import Floor, StepChannel
from sampler_adapters.physics.evolution.jumps import DaviesJumps
from sampler_adapters.simulator.kernel import check_rates
from sampler_adapters.weak_measurement import WeakStep
from sampler_adapters.weak_measurement.step import MAX_FLOOR_DIMENSION, step_change, step_damping

__all__ = ["simulator_floor"]


@single_thread
def simulator_floor(lindbladian: Lindbladian, *, delta: float, register_qubits: int | None = None) -> Floor | None:
    """How near `simulate_chain` and `simulate_shots` can come to equilibrium with these settings.

    Args:
        lindbladian: The generator that the sampler follows.
        delta: The Lindblad time δ of a step.
        register_qubits: The size of a finite frequency register, if it has one.

    Returns:
        The floor, or None beyond 5 qubits.

    >>> from sampler_adapters.physics import ising
    >>> round(simulator_floor(Lindbladian(ising(3), beta=1), delta=0.01).energy_error, 4)
    0.0011
    """
    damping = step_damping(delta)
    rates, jumps, dimension = lindbladian.rate_operator, lindbladian.jumps, lindbladian.system.dimension
    if dimension > MAX_FLOOR_DIMENSION:
        return None
    if register_qubits is not None:
        return WeakStep.of(lindbladian, register_qubits, delta=delta).floor()
    check_rates(rates)
    if isinstance(jumps, DaviesJumps):
        # B is 0, so the transitions need no rotation after them.
        change = step_change(damping * rates, np.empty(0), lindbladian.coherent_term)
        change = change + delta * jumps.superoperator.toarray()
    else:
        change = step_change(damping * rates, math.sqrt(delta) * jumps.operators, delta * lindbladian.coherent_term)
    error = damping**2 * (rates - rates @ rates)
    return StepChannel(
        change=change + np.outer(np.eye(dimension) / dimension, error.T),
        hamiltonian=np.diag(lindbladian.energies),
        beta=lindbladian.beta,
        offsets=jumps.offsets,
        record=lambda state: delta * jumps.record(state),
    ).floor()
