"""The jump operators √γ(ω) Â_a(ω): at a finite resolution σ_E, and in the Davies limit, σ_E = 0."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics.evolution.expansion import Expansion
from sampler_adapters.physics.evolution.transition_rates import Rate
from sampler_adapters.physics.numerics import Operators

MAX_JUMP_BYTES = 2 * 2**30

# Frequencies closer than this share of the Hamiltonian's norm are one frequency, and so levels are one level.
_DEGENERATE = 1e-11
_MOST_PAIRS = 50_000_000


class FilteredJumps:
    """√γ(ω) Â_a(ω) = Σ_k u_k(ω) L_ak, in the energy eigenbasis. No d² × d² matrix is needed.

    Attributes:
        expansion: The functions u_k(ω).
        operators: L_ak, by a and k. They are real if the couplings are.
        offsets: Values of ω - C, on which `record` gives its weights.
    """

    def __init__(self, couplings: Operators, bohr_frequencies: NDArray[np.float64], expansion: Expansion) -> None:
        size = 16 * couplings.size * expansion.rank
        if size > MAX_JUMP_BYTES:
            raise InvalidInputError(
                f"the jump operators need {size / 2**30:.1f} GiB of memory at this sigma_e, and the limit is "
                f"{MAX_JUMP_BYTES // 2**30}; raise sigma_e or take a smaller system",
                field="sigma_e",
            )
        self.expansion = expansion
        self.offsets = expansion.nodes.ravel()
        # Row by row, since all d² frequencies at all nodes would outweigh the result.
        coefficients = np.stack([expansion.coefficients(row) for row in bohr_frequencies], axis=1)
        self.operators: Operators = couplings[:, None] * coefficients

    def rate_operators(self, power: int = 0) -> Operators:
        """∫ dω (ω - C)^power γ(ω) Â_a(ω)† Â_a(ω), by a."""
        basis, dimension = self.expansion.basis.reshape(len(self.offsets), -1), self.operators.shape[-1]
        mixing = basis.T * (self.expansion.weights.ravel() * self.offsets**power) @ basis
        return np.array(
            [
                terms.reshape(-1, dimension).conj().T @ np.tensordot(mixing, terms, 1).reshape(-1, dimension)
                for terms in self.operators
            ]
        )

    def transfer(self, state: Operators) -> Operators:
        """Σ_a ∫ dω γ(ω) Â_a(ω) ρ Â_a(ω)†, for a Hermitian ρ."""
        if np.iscomplexobj(self.operators):
            return self._sandwich(state)
        # Real operators keep the symmetric and the antisymmetric part apart, so one real product carries both.
        both = self._sandwich(state.real + state.imag)
        return np.asarray((both + both.T) / 2 + 0.5j * (both - both.T))

    def record(self, state: Operators) -> NDArray[np.float64]:
        """The rate of transitions at each of `offsets`, with its quadrature weight."""
        rank = self.expansion.rank
        gram = sum((terms @ state).reshape(rank, -1) @ terms.reshape(rank, -1).conj().T for terms in self.operators)
        basis = self.expansion.basis
        return np.asarray(self.expansion.weights * np.vecdot(basis @ np.real(gram), basis)).ravel()

    def _sandwich(self, matrix: Operators) -> Operators:
        dimension = len(matrix)
        rows = (terms.transpose(1, 0, 2).reshape(dimension, -1) for terms in self.operators)
        return np.asarray(sum((row.reshape(-1, dimension) @ matrix).reshape(row.shape) @ row.conj().T for row in rows))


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
        from scipy import sparse  # It takes a while to load.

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
