"""Between Qiskit's Pauli operators and a `System`. In both, qubit 0 is the lowest bit."""

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import InvalidInputError
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.operators.paulis import local_couplings, pauli_sum
from sampler_adapters.physics.operators.system import System, finite_array

with needs_extra():
    from qiskit.quantum_info import SparsePauliOp

__all__ = ["pauli_operator", "system_from"]

# Relative to the largest coefficient. Qiskit's own cut is absolute, and would erase a Hamiltonian in small units.
_NEGLIGIBLE = 1e-13


def pauli_operator(source: System | ArrayLike) -> SparsePauliOp:
    """A system's Hamiltonian, or any matrix on qubits, as a sum of Pauli strings.

    Args:
        source: A `System`, or a matrix.

    Returns:
        A `SparsePauliOp`.
    """
    matrix = source.hamiltonian if isinstance(source, System) else finite_array("matrix", source)
    qubits = max(matrix.size.bit_length() // 2, 1)
    if matrix.shape != (2**qubits, 2**qubits):
        raise InvalidInputError(f"the matrix has shape {matrix.shape}; on n qubits it must be 2^n by 2^n")
    scale = np.abs(matrix).max()
    if not scale:
        return SparsePauliOp("I" * qubits, 0)
    return SparsePauliOp.from_operator(matrix.astype(complex) / scale, atol=_NEGLIGIBLE, rtol=0) * scale


def hermitian_terms(hamiltonian: SparsePauliOp) -> SparsePauliOp:
    """The Hamiltonian with each string once and real coefficients. No matrix is built, so any size will do."""
    if not isinstance(hamiltonian, SparsePauliOp) or not hamiltonian.num_qubits:
        raise InvalidInputError("hamiltonian must be a SparsePauliOp on one qubit or more", field="hamiltonian")
    try:
        coefficients = finite_array("hamiltonian", hamiltonian.coeffs.astype(complex))
    except TypeError:
        raise InvalidInputError("hamiltonian has unbound parameters; assign them", field="hamiltonian") from None
    scale = np.abs(coefficients).max(initial=0)
    terms = SparsePauliOp(hamiltonian.paulis, coefficients).simplify(atol=_NEGLIGIBLE * scale, rtol=0)
    if np.abs(terms.coeffs.imag).max() > 1e-10 * scale:
        raise InvalidInputError("hamiltonian is not Hermitian: its coefficients must be real", field="hamiltonian")
    return SparsePauliOp(terms.paulis, terms.coeffs.real)


def system_from(hamiltonian: SparsePauliOp) -> System:
    """The Hamiltonian with the paper's couplings, X_i / √(2n) and Z_i / √(2n), in the order X0, Z0, X1, ...

    Args:
        hamiltonian: A `SparsePauliOp`.

    Returns:
        A dense `System`.
    """
    terms = hermitian_terms(hamiltonian)
    return System(pauli_sum((c, string) for string, c in terms.to_list()), *local_couplings(terms.num_qubits))
