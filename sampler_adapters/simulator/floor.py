"""The floor of the simulator's own channel."""

import math

import numpy as np
import scipy

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import Floor, StepChannel
from sampler_adapters.physics.evolution.jumps import DaviesJumps
from sampler_adapters.simulator.kernel import check_rates
from sampler_adapters.weak_measurement import WeakStep
from sampler_adapters.weak_measurement.step import MAX_FLOOR_DIMENSION, step_change, step_damping

__all__ = ["simulator_floor"]

# An energy error below this share of the spectrum is within the rounding of a stationary state.
_LEAST_HEAT = 1e-7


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
    rates, dimension = lindbladian.rate_operator, lindbladian.system.dimension
    if dimension > MAX_FLOOR_DIMENSION:
        return None
    if register_qubits is not None:
        return WeakStep.of(lindbladian, register_qubits, delta=delta).floor()
    check_rates(rates)
    jumps = lindbladian.jumps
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


@single_thread
def step_heating(lindbladian: Lindbladian, delta: float, floor: Floor | None, tolerance: float) -> str:
    """Words on how warm the step δ keeps the sampler, and which δ would do. Empty if β is within the tolerance.

    The stationary state's β is that of the Gibbs state with the same energy.

    Args:
        floor: The exact floor at this δ. Without one, the stationary energy is estimated.
        tolerance: The share of β by which the stationary state may be too warm.
    """
    beta, levels = lindbladian.beta, lindbladian.energies - lindbladian.energies[0]

    def excess_at(other: float) -> float:
        weights = np.exp(-other * levels)
        return float((weights / weights.sum() - lindbladian.gibbs_weights) @ levels)

    allowed = max(excess_at((1 - tolerance) * beta), _LEAST_HEAT * levels[-1])
    excess = _estimated_excess(lindbladian, delta) if floor is None else floor.energy_error
    if excess <= allowed or not levels[-1]:
        return ""
    reached = 0.0 if excess >= excess_at(0) else scipy.optimize.brentq(lambda b: excess_at(b) - excess, 0, beta)
    # The excess is in proportion to a small δ. Half of what is allowed leaves room for the reading's own error.
    enough = delta * allowed / excess / 2
    decade = 10.0 ** math.floor(math.log10(enough))
    enough = decade * max(digit for digit in (1, 2, 5) if digit == 1 or digit * decade <= enough)
    return (
        f"the step δ = {delta:g} heats the sampler to the energy of β = {reached:.2g}; use --delta {enough:g} or less"
    )


def _estimated_excess(lindbladian: Lindbladian, delta: float) -> float:
    """The stationary energy less the Gibbs energy, from the levels' populations alone.

    To first order in δ, an error depolarises at the rate δ (R - R²) / 4.
    """
    energies, size = lindbladian.energies, len(lindbladian.energies)
    gaps = energies[:, None] - energies
    logs = lindbladian.rate.log(gaps.ravel(), lindbladian.beta, lindbladian.center).reshape(size, size)
    flows = sum(np.abs(coupling) ** 2 for coupling in lindbladian.couplings) * np.exp(logs)
    rates = lindbladian.rate_operator
    flows = flows + delta / 4 * (rates.diagonal().real - (np.abs(rates) ** 2).sum(axis=0)) / size
    balance = np.vstack([flows - np.diag(flows.sum(axis=0)), np.ones(size)])
    populations = np.linalg.lstsq(balance, np.eye(1, size + 1, size)[0])[0]
    return float(populations @ energies - lindbladian.gibbs_energy)
