"""What the step of every weak-measurement sampler shares, with a finite register or without."""

import math
from numbers import Real

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators

# The channel is a d² × d² matrix. At 6 qubits it takes 256 MiB, and 64 times as long to solve as at 5.
MAX_FLOOR_DIMENSION = 32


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
