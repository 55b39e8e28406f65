"""The jump operators of the Davies limit, σ_E = 0, where omega is a Bohr frequency exactly."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.rates import Rate

# Frequencies closer than this share of the Hamiltonian's norm are one frequency, and so levels are one level.
_DEGENERATE = 1e-11
_MOST_PAIRS = 50_000_000


class DaviesJumps:
    """√γ(ν) Â_a(ν), with Â_a(ν) = Σ Π_(ε + ν) A_a Π_ε, in the energy eigenbasis.

    Attributes:
        offsets: The distinct Bohr frequencies, rising, and exactly symmetric about 0.
        index: For each matrix entry, its frequency's place in `offsets`.
        operators: Σ_ν √γ(ν) Â_a(ν), by a. The entries with one `index` make one jump operator.
    """

    def __init__(self, couplings: Operators, energies: NDArray[np.float64], *, beta: float, rate: Rate) -> None:
        frequencies = energies[:, None] - energies
        ordered = np.sort(frequencies, axis=None)
        starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _DEGENERATE * np.abs(energies).max())
        self.index = ordered[starts].searchsorted(frequencies, side="right") - 1
        self.offsets = (ordered[starts] - ordered[starts][::-1]) / 2
        with np.errstate(over="ignore"):
            self.operators: Operators = couplings * np.exp(rate.log(self.offsets, beta, 0.0) / 2)[self.index]
        # Two entries of a row share a frequency when their columns are of one level.
        self._same_level = self.index == len(self.offsets) // 2

    def rate_operators(self, power: int = 0) -> Operators:
        """Σ_ν ν^power γ(ν) Â_a(ν)† Â_a(ν), by a."""
        weighted = self.operators * self.offsets[self.index] ** power
        return np.asarray(self.operators.conj().mT @ weighted * self._same_level)

    def transfer(self, state: Operators) -> Operators:
        """Σ_a Σ_ν γ(ν) Â_a(ν) ρ Â_a(ν)†."""
        return np.asarray(self.superoperator @ state.ravel()).reshape(state.shape)

    def record(self, state: Operators) -> NDArray[np.float64]:
        """The rate of transitions at each of `offsets`."""
        rates = (self.operators @ (state * self._same_level) * self.operators.conj()).real.sum(axis=0)
        return np.asarray(np.bincount(self.index.ravel(), rates.ravel(), len(self.offsets)), float)

    @cached_property
    def superoperator(self) -> Any:
        """`transfer` as a sparse matrix on `ρ.ravel()`. It joins every two entries that share a frequency."""
        dimension = len(self.index)
        values = self.operators.reshape(len(self.operators), -1)
        size = np.abs(values).max(axis=0)
        (used,) = (size > 0).nonzero()
        counts = np.bincount(self.index.ravel()[used])
        if counts @ counts > _MOST_PAIRS:
            raise InvalidInputError(
                "this spectrum is too degenerate for the Davies limit to fit in memory", field="sigma_e"
            )
        # In a row of columns (ν, a), an entry meets only those of its own frequency.
        columns = self.index.ravel()[used] * len(values) + np.arange(len(values))[:, None]
        spread = sparse.csr_array(
            (values[:, used].ravel(), (np.tile(used, len(values)), columns.ravel())),
            shape=(dimension**2, len(self.offsets) * len(values)),
        )
        pairs = (spread @ spread.conj().T).tocoo()
        (to_row, from_row), (to_column, from_column) = (np.divmod(axis, dimension) for axis in pairs.coords)
        places = (to_row * dimension + to_column, from_row * dimension + from_column)
        return sparse.csr_array((pairs.data, places), shape=(dimension**2, dimension**2))
