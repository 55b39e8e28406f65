"""The floor of the simulator's own channel, whose errors depolarise."""

import math
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.floor import Floor, record_distance, record_moments, stationary_state

__all__ = ["simulator_floor"]

# The channel is a d² × d² matrix. At 6 qubits it takes 256 MiB, and 64 times as long to solve as at 5.
MAX_FLOOR_DIMENSION = 32

Operators = NDArray[np.complex128]


@single_thread
def simulator_floor(lindbladian: Lindbladian, *, delta: float) -> Floor | None:
    """The floor of `simulate_chain` and `simulate_shots` at this δ, or None beyond 5 qubits.

    >>> from sampler_adapters.physics import ising
    >>> round(simulator_floor(Lindbladian(ising(3), beta=1), delta=0.01).energy_error, 4)
    0.0011
    """
    damping = step_damping(delta)
    rates, dimension = lindbladian.rate_operator, lindbladian.system.dimension
    if dimension > MAX_FLOOR_DIMENSION:
        return None
    if (highest := np.linalg.eigvalsh(rates)[-1]) > 1 + 1e-9:
        raise InvalidInputError(
            f"the couplings give a transition rate of up to {highest:.3g}, and a weak measurement allows 1; "
            "scale them so that the sum of A†A is at most 1",
            field="couplings",
        )
    jumps, expansion = lindbladian.jumps.operators, lindbladian.jumps.expansion
    change = step_change(damping * rates, math.sqrt(delta) * jumps, delta * lindbladian.coherent_term)
    error = damping**2 * (rates - rates @ rates)
    change += np.outer(np.eye(dimension) / dimension, error.T)
    state = stationary_state(change)

    gram = np.einsum("akij,alij->kl", jumps @ state, jumps.conj(), optimize=True).real
    weights = expansion.weights * np.vecdot(expansion.basis @ gram, expansion.basis)
    return Floor(
        record_distance(*record_moments(expansion.nodes.ravel(), weights.ravel(), 0.0)) if weights.any() else math.inf,
        float(state.diagonal().real @ lindbladian.energies - lindbladian.gibbs_energy),
        float(delta * weights.sum()),
    )


def step_damping(delta: float) -> float:
    """c = 1 - √(1 - δ), in a form that keeps its digits at a small δ."""
    if not isinstance(delta, Real) or not 0 < delta < 1:
        raise InvalidInputError(f"delta is {delta!r}; it must lie strictly between 0 and 1", field="delta")
    return float(delta) / (1 + math.sqrt(1 - delta))


def step_change(loss: Operators, others: Operators, angle: Operators) -> Operators:
    """A channel less the identity, acting on `ρ.ravel()`: the Kraus operators 1 - `loss` and `others`, then
    exp(-i `angle`). The identity is never added, since rounding would then swamp a small step.
    """
    dimension = len(loss)
    identity = np.eye(dimension)
    angles, axes = np.linalg.eigh(angle)
    rotation = (axes * np.expm1(-1j * angles)) @ axes.conj().T
    shift = rotation - loss - rotation @ loss
    rotated = (identity + rotation) @ others.reshape(-1, dimension, dimension)
    left = np.concatenate([rotated, [shift, shift, identity]]).reshape(-1, dimension**2)
    right = np.concatenate([rotated, [shift, identity, shift]]).reshape(-1, dimension**2)
    products: Operators = (left.T @ right.conj()).reshape((dimension,) * 4)
    return products.transpose(0, 2, 1, 3).reshape(dimension**2, -1)
