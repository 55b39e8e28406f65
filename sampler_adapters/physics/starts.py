"""Starting states by name."""

from pathlib import Path

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.files import read_state
from sampler_adapters.physics.lindbladian import Lindbladian
from sampler_adapters.physics.states import mixture


def named_start(lindbladian: Lindbladian, name: str) -> Operators | None:
    """The vector or the density matrix for haar, ground, top, gibbs, bits such as 011, or a file.

    None stands for Haar-random states, whose average is maximally mixed.
    """
    vectors, dimension = lindbladian.eigenvectors, lindbladian.system.dimension
    if name == "haar":
        return None
    if name == "gibbs":
        return lindbladian.gibbs_state
    if name in ("ground", "top"):
        # A degenerate level is mixed evenly, so that the choice of a basis in it does not matter.
        gaps = np.abs(lindbladian.energies - lindbladian.energies[0 if name == "ground" else -1])
        level = vectors[:, gaps <= 1e-11 * np.abs(lindbladian.energies).max()]
        return np.asarray(level @ level.conj().T / level.shape[1])
    if name and not name.strip("01"):
        if 2 ** len(name) != dimension:
            raise InvalidInputError(f"start has {len(name)} bits, for a dimension of {dimension}", field="start")
        return np.asarray(np.eye(dimension)[int(name, 2)])
    if not Path(name).is_file():
        raise InvalidInputError(f"start is {name!r}; give haar, ground, top, gibbs, bits or a file", field="start")
    state = read_state(name)
    mixture(state, dimension)
    return state
