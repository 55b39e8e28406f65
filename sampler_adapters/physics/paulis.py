"""Operators from Pauli strings, in Qiskit's order: the last letter acts on qubit 0, the lowest bit."""

import math
from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.system import MAX_QUBITS

# There are 4^n strings.
_MOST_UNIFORM_QUBITS = 4


def pauli_sum(terms: Iterable[tuple[complex, str]] | Mapping[str, complex]) -> Operators:
    """The matrix of Σ coefficient × string. It is real where it can be.

    Args:
        terms: Pairs of a coefficient and a string, whose last letter is qubit 0. Or a mapping from the strings.

    Returns:
        The dense matrix.

    >>> pauli_sum([(2, "IZ")]).diagonal()
    array([ 2., -2.,  2., -2.])
    """
    terms = [(size, string) for string, size in terms.items()] if isinstance(terms, Mapping) else list(terms)
    qubits = len(terms[0][1]) if terms else 0
    for _, string in terms or [(0, "")]:
        if len(string) != qubits or not string or string.strip("IXYZ"):
            raise InvalidInputError(f"{string!r:.40} must be {qubits or 'one or more'} of the letters I, X, Y and Z")
    if qubits > MAX_QUBITS:
        raise InvalidInputError(f"the strings have {qubits} qubits, too large for memory; the limit is {MAX_QUBITS}")
    basis = np.arange(2**qubits)
    matrix = np.zeros((len(basis), len(basis)), complex)
    for coefficient, string in terms:
        flips, signs = (sum(1 << i for i, letter in enumerate(string[::-1]) if letter in kind) for kind in ("XY", "YZ"))
        phases = 1j ** string.count("Y") * (1.0 - 2.0 * (np.bitwise_count(basis & signs) & 1))
        matrix[basis ^ flips, basis] += coefficient * phases
    return matrix if matrix.imag.any() else matrix.real


def local_couplings(qubits: int) -> tuple[Operators, list[str]]:
    """The paper's: X_i / √(2n) and Z_i / √(2n), with the labels X0, Z0, X1, ...

    Args:
        qubits: n.

    Returns:
        A stack of matrices, and their labels.
    """
    sites = [(letter, i) for i in range(qubits) for letter in "XZ"]
    strings = ["I" * (qubits - 1 - i) + letter + "I" * i for letter, i in sites]
    couplings = np.array([pauli_sum([(1 / math.sqrt(len(sites)), string)]) for string in strings])
    return couplings, [f"{letter}{i}" for letter, i in sites]


def uniform_couplings(qubits: int) -> tuple[Operators, list[str]]:
    """Every Pauli string over 2^n, which meets the paper's uniform prior, Eq. (39): Σ A†XA = Tr(X) / d.

    Args:
        qubits: n.

    Returns:
        A stack of matrices, and their labels.
    """
    if qubits > _MOST_UNIFORM_QUBITS:
        raise InvalidInputError(
            f"all {4**qubits:,} Pauli strings on {qubits} qubits are too large for memory; the limit is "
            f"{_MOST_UNIFORM_QUBITS} qubits",
            field="couplings",
        )
    strings = ["".join(letters) for letters in product("IXYZ", repeat=qubits)]
    return np.array([pauli_sum([(0.5**qubits, string)]) for string in strings]), strings
