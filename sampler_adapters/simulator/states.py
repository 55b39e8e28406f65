"""Pure states in the energy eigenbasis. A state is a row, so that many share one matrix product."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.system import finite_array

States = NDArray[np.complex128]


def haar_states(lindbladian: Lindbladian, count: int, rng: np.random.Generator) -> States:
    """Independent Haar-random states."""
    # Drawn in the computational basis, so that a seed does not depend on LAPACK's choice within a degenerate level.
    states = rng.standard_normal((count, 2 * lindbladian.system.dimension)).view(np.complex128)
    return normalised(states @ lindbladian.eigenvectors.conj())


def start_state(lindbladian: Lindbladian, start: ArrayLike) -> States:
    """A user's state vector in the computational basis, as one row."""
    vector = finite_array("start", start)
    if vector.shape != (lindbladian.system.dimension,):
        raise InvalidInputError(
            f"start has shape {vector.shape}; it must be a vector of {lindbladian.system.dimension} amplitudes",
            field="start",
        )
    with np.errstate(over="ignore"):
        norm = np.linalg.norm(vector)
    if abs(norm - 1) > 1e-6:
        raise InvalidInputError(f"start has norm {norm:.7g}; a state vector must have norm 1", field="start")
    return normalised(vector[None].astype(np.complex128) @ lindbladian.eigenvectors.conj())


def squared_norms(states: States) -> NDArray[np.float64]:
    parts = states.view(np.float64)
    norms: NDArray[np.float64] = np.vecdot(parts, parts)
    return norms


def normalised(states: States) -> States:
    return states * squared_norms(states)[:, None] ** -0.5
