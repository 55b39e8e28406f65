"""Starting states, in the computational basis."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics.system import finite_array

_SLACK = 1e-6


def mixture(start: ArrayLike, dimension: int) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """A state vector or a density matrix, as probabilities and the pure states, in rows, that they are of."""
    state = finite_array("start", start).astype(complex)
    if state.shape == (dimension,):
        with np.errstate(over="ignore"):
            norm = np.linalg.norm(state)
        if abs(norm - 1) > _SLACK:
            raise InvalidInputError(f"start has norm {norm:.7g}; a state vector must have norm 1", field="start")
        return np.ones(1), state[None] / norm
    if state.shape != (dimension, dimension):
        raise InvalidInputError(
            f"start has shape {state.shape}; it must be a vector of {dimension} amplitudes, or a density matrix",
            field="start",
        )
    weights, vectors = np.linalg.eigh(state)
    if np.abs(state - state.conj().T).max() > _SLACK or weights[0] < -_SLACK or abs(weights.sum() - 1) > _SLACK:
        raise InvalidInputError("start must be Hermitian and positive, with trace 1", field="start")
    weights = np.maximum(weights, 0)
    return weights / weights.sum(), np.asarray(vectors.T, complex)
