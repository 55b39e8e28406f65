"""Pure states in the energy eigenbasis, one in each row."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.states import mixture

States = NDArray[np.complex128]


@single_thread
def haar_states(lindbladian: Lindbladian, count: int, rng: np.random.Generator) -> States:
    """Independent Haar-random states."""
    # Drawn in the computational basis, so that a seed does not depend on LAPACK's choice within a degenerate level.
    states = rng.standard_normal((count, 2 * lindbladian.system.dimension)).view(np.complex128)
    return np.asarray(states / np.linalg.norm(states, axis=1, keepdims=True) @ lindbladian.eigenvectors.conj())


def start_states(lindbladian: Lindbladian, start: ArrayLike | None) -> Callable[[int, np.random.Generator], States]:
    """A function of (count, generator) that draws states whose average is `start`, or Haar-random ones for None."""
    if start is None:
        return partial(haar_states, lindbladian)
    weights, vectors = mixture(start, lindbladian.system.dimension)
    states = vectors @ lindbladian.eigenvectors.conj()
    return lambda count, rng: states[rng.choice(len(states), count, p=weights)]
