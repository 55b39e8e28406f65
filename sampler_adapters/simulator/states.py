"""Pure states in the energy eigenbasis, one in each row."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.starts import Start, as_start

States = NDArray[np.complex128]


def haar_states(lindbladian: Lindbladian, count: int, rng: np.random.Generator) -> States:
    """Independent Haar-random states."""
    return start_states(lindbladian, None)(count, rng)


def start_states(
    lindbladian: Lindbladian, start: Start | ArrayLike | None
) -> Callable[[int, np.random.Generator], States]:
    """A function of (count, generator) that draws states whose average is `start`, or Haar-random ones for None."""
    dimension = lindbladian.system.dimension
    chosen = as_start(start, dimension)

    @single_thread
    def draw(count: int, rng: np.random.Generator) -> States:
        # Drawn in the computational basis, so that a seed does not depend on LAPACK's choice within a degenerate level.
        return np.asarray(chosen.vectors(dimension, count, rng) @ lindbladian.eigenvectors.conj())

    return draw
