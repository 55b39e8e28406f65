"""The jump operators of a sampler with a finite frequency resolution."""

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.expansion import Expansion

MAX_JUMP_BYTES = 2 * 2**30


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
