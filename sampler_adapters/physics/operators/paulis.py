"""Sums of Pauli strings: as terms at any size, as matrices, and grouped into the bases that measure them.

The order is Qiskit's: the last letter of a string acts on qubit 0, the lowest bit.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.system import MAX_QUBITS

# There are 4^n strings.
_MOST_UNIFORM_QUBITS = 4

# Relative to the largest coefficient, so that a Hamiltonian in small units is not erased.
NEGLIGIBLE = 1e-13
# From a 2 x 2 block, row by row, to its coefficients of I, X, Y and Z.
_TO_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]]) / 2
MOST_TERMS = 1_000_000
#: Qiskit's letter for each projector (I ± P) / 2, with its P and its sign.
PROJECTORS = {"0": ("Z", 1), "1": ("Z", -1), "+": ("X", 1), "-": ("X", -1), "r": ("Y", 1), "l": ("Y", -1)}

#: The θ and λ of the gate U(θ, 0, λ) after which Z reads each Pauli.
TURNS = {"X": (np.pi / 2, np.pi), "Y": (np.pi / 2, np.pi / 2), "Z": (0.0, 0.0)}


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
    """The paper's couplings, X_i / √(2n) and Z_i / √(2n), with the labels X0, Z0, X1, ...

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


class Term(NamedTuple):
    """A coefficient times the Pauli string that has `letters[k]` on `qubits[k]`. The qubits rise."""

    letters: str
    qubits: tuple[int, ...]
    coefficient: float

    def string(self, width: int) -> str:
        letters = dict(zip(self.qubits, self.letters, strict=True))
        return "".join(letters.get(qubit, "I") for qubit in reversed(range(width)))

    def commutes_with(self, other: "Term") -> bool:
        theirs = dict(zip(other.qubits, other.letters, strict=True))
        clashes = sum(
            theirs.get(qubit, letter) != letter for qubit, letter in zip(self.qubits, self.letters, strict=True)
        )
        return clashes % 2 == 0


def sparse_form(string: str) -> tuple[str, tuple[int, ...]]:
    """The letters other than I, and their qubits.

    >>> sparse_form("YIX")
    ('XY', (0, 2))
    """
    if not isinstance(string, str) or not string or string.upper().strip("IXYZ"):
        raise InvalidInputError(f"{string!r:.40} must be one or more of the letters I, X, Y and Z", field="hamiltonian")
    acting = [(qubit, letter) for qubit, letter in enumerate(string.upper()[::-1]) if letter != "I"]
    return "".join(letter for _, letter in acting), tuple(qubit for qubit, _ in acting)


def without_projectors(terms: Sequence[tuple[str, Any, complex]]) -> Iterator[tuple[str, Any, complex]]:
    """Multiply out each projector (I ± P) / 2. A term is its letters, their qubits and its coefficient.

    >>> list(without_projectors([("1X", (0, 1), 3.0)]))
    [('IX', (0, 1), 1.5), ('ZX', (0, 1), -1.5)]
    """
    if sum(2 ** sum(map(letters.count, PROJECTORS)) - 1 for letters, _, _ in terms) > MOST_TERMS:
        raise InvalidInputError(
            f"hamiltonian's projectors multiply out to over {MOST_TERMS:,} Pauli strings", field="hamiltonian"
        )
    halves = {letter: [("I", 0.5), (pauli, sign / 2)] for letter, (pauli, sign) in PROJECTORS.items()}
    for letters, qubits, coefficient in terms:
        for factors in product(*(halves.get(letter, [(letter, 1)]) for letter in letters)):
            yield "".join(letter for letter, _ in factors), qubits, coefficient * math.prod(size for _, size in factors)


def collected(parts: Iterable[tuple[str, Iterable[int], complex]]) -> list[Term]:
    """Add up the terms of each string. The sum must be Hermitian, so its coefficients must come out real."""
    sums: dict[tuple[str, tuple[int, ...]], complex] = {}
    for letters, qubits, coefficient in parts:
        acting = sorted(
            (int(qubit), letter) for qubit, letter in zip(qubits, letters.upper(), strict=True) if letter != "I"
        )
        places = tuple(qubit for qubit, _ in acting)
        if len(set(places)) < len(places) or min(places, default=0) < 0 or letters.upper().strip("IXYZ"):
            raise InvalidInputError(
                f"the term {letters} on {list(places)} needs the letters X, Y or Z, each on a qubit of its own",
                field="hamiltonian",
            )
        key = "".join(letter for _, letter in acting), places
        sums[key] = sums.get(key, 0) + complex(coefficient)
    values = np.array(list(sums.values()), complex)
    if not np.isfinite(values).all():
        raise InvalidInputError("hamiltonian must hold finite numbers only", field="hamiltonian")
    scale = np.abs(values).max(initial=0)
    if np.abs(values.imag).max(initial=0) > 1e-10 * scale:
        raise InvalidInputError("hamiltonian is not Hermitian: its coefficients must be real", field="hamiltonian")
    return [Term(*key, value.real) for key, value in sums.items() if abs(value) > NEGLIGIBLE * scale]


def terms_of_matrix(matrix: Operators) -> list[Term]:
    """The Pauli terms of a Hermitian matrix on qubits, in the alphabetical order of their strings."""
    qubits = len(matrix).bit_length() - 1
    # Each qubit's row bit beside its column bit, the highest qubit first.
    axes = [axis for qubit in range(qubits) for axis in (qubit, qubits + qubit)]
    coefficients = matrix.reshape((2,) * (2 * qubits)).transpose(axes).astype(complex)
    for _ in range(qubits):
        coefficients = (_TO_PAULIS @ coefficients.reshape(4, -1)).T
    values = coefficients.ravel().real
    kept = np.flatnonzero(np.abs(values) > NEGLIGIBLE * np.abs(matrix).max())
    strings = (np.base_repr(index, 4).zfill(qubits).translate(str.maketrans("0123", "IXYZ")) for index in kept.tolist())
    return [Term(*sparse_form(string), value) for string, value in zip(strings, values[kept].tolist(), strict=True)]


class Basis(NamedTuple):
    """A Pauli for some qubits, and the terms that it was chosen for. The other qubits are measured in Z."""

    letters: dict[int, str]
    terms: list[Term]

    def measures(self, term: Term) -> bool:
        return all(self.letters.get(qubit, "Z") == it for qubit, it in zip(term.qubits, term.letters, strict=True))

    def angles(self, qubits: int) -> Values:
        """For each qubit, the θ and λ of `TURNS`."""
        return np.array([TURNS[self.letters.get(qubit, "Z")] for qubit in range(qubits)])


def measurement_bases(terms: list[Term], others: Iterable[Term] = ()) -> list[Basis]:
    """Each term joins the first basis that agrees with it on every qubit. The identity is in none.

    The `others` are placed last, so they leave the bases of `terms` as they would be alone.

    >>> len(measurement_bases([Term("ZZ", (0, 1), 1.0), Term("X", (0,), 1.0), Term("Z", (1,), 0.5)]))
    2
    """

    def widest_first(some: Iterable[Term]) -> list[Term]:
        return sorted(some, key=lambda term: (-len(term.qubits), term.letters))

    bases: list[Basis] = []
    for term in widest_first(terms) + widest_first(others):
        if not term.qubits:
            continue
        wanted = dict(zip(term.qubits, term.letters, strict=True))
        fits = (each for each in bases if all(each.letters.get(qubit, it) == it for qubit, it in wanted.items()))
        if (basis := next(fits, None)) is None:
            bases.append(basis := Basis({}, []))
        basis.letters.update(wanted)
        basis.terms.append(term)
    return bases or [Basis({}, [])]
