"""Operators that commute with some given ones: Pauli strings and sums of one-qubit Paulis at any size, or matrices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg import polar
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.paulis import Term

#: What counts as zero, relative to the operators. A symmetry that is broken by less lasts for 1e14 transitions.
ROUNDING = 1e-7

Equation = dict[int, float]

# The unknowns that make a string anticommute with a letter. Unknown 2q is its X on qubit q, and 2q + 1 its Z.
_CLASHES = {"X": (1,), "Y": (0, 1), "Z": (0,)}
# For each b, the (a, c, sign) of [a, b] = 2i sign c.
_COMMUTATORS = {
    "X": (("Y", "Z", -1), ("Z", "Y", 1)),
    "Y": (("Z", "X", -1), ("X", "Z", 1)),
    "Z": (("X", "Y", -1), ("Y", "X", 1)),
}
# The degree of a random polynomial in the generators. At degree 1, generators that anticommute give only two levels.
_DEGREE = 4
_SAME_LEVEL = 1e-10


def commuting_strings(terms: Iterable[Term], qubits: int) -> Iterator[Term]:
    """Generators of the Pauli strings that commute with every term, as a null space over GF(2).

    >>> list(commuting_strings([Term("ZZ", (0, 1), 1), Term("X", (0,), 1), Term("X", (1,), 1)], 2))
    [Term(letters='XX', qubits=(0, 1), coefficient=1.0)]
    """
    equations = [
        {2 * qubit + part: 1.0 for letter, qubit in zip(letters, places, strict=True) for part in _CLASHES[letter]}
        for letters, places, _ in terms
    ]
    for bits in _null_space(equations, 2 * qubits, is_binary=True):
        support = tuple(sorted({unknown // 2 for unknown in bits}))
        letters = "".join("IXZY"[(2 * qubit in bits) + 2 * (2 * qubit + 1 in bits)] for qubit in support)
        yield Term(letters, support, 1.0)


def commuting_sums(operators: Iterable[Sequence[Term]], qubits: int) -> Iterator[list[Term]]:
    """A basis of the sums of one-qubit Paulis that commute with every operator. Coefficients are at most 1."""
    for weights in _null_space(_commutator_equations(operators), 3 * qubits, is_binary=False):
        largest = max((weights[unknown] for unknown in sorted(weights)), key=lambda weight: round(abs(weight), 9))
        yield [Term("XYZ"[at % 3], (at // 3,), round(weights[at] / largest, 12)) for at in sorted(weights)]


def sum_commutes(total: Sequence[Term], operators: Iterable[Sequence[Term]]) -> bool:
    """Whether a sum of one-qubit Paulis commutes with every operator."""
    weights = {3 * qubits[0] + "XYZ".index(letter): size for letter, qubits, size in total}
    return not any(
        _total([size * weights.get(unknown, 0.0) for unknown, size in equation.items()])
        for equation in _commutator_equations(operators)
    )


def _commutator_equations(operators: Iterable[Sequence[Term]]) -> list[Equation]:
    """The coefficient of each string in [Q, operator], for Q = Σ x_(3q + a) σ_q^a."""
    equations = defaultdict[tuple[int, str, tuple[int, ...]], Equation](dict)
    for number, terms in enumerate(operators):
        for letters, qubits, size in terms:
            for at, qubit in enumerate(qubits):
                for own, result, sign in _COMMUTATORS[letters[at]]:
                    string = letters[:at] + result + letters[at + 1 :]
                    equations[number, string, qubits][3 * qubit + "XYZ".index(own)] = sign * size
    return list(equations.values())


def _null_space(equations: list[Equation], unknowns: int, *, is_binary: bool) -> Iterator[Equation]:
    """A basis of the solutions, by sparse elimination. Short equations go first, so a lattice's stay short."""

    def total(parts: list[float]) -> float:
        return sum(parts) % 2 if is_binary else _total(parts)

    # Each of these unknowns is a combination of lower ones.
    solved: dict[int, Equation] = {}
    zeros: set[int] = set()
    for given in sorted(equations, key=len):
        row = {unknown: size for unknown, size in given.items() if unknown not in zeros}
        while row and (last := max(row)) in solved:
            factor = row.pop(last)
            for unknown, size in solved[last].items():
                row[unknown] = total([row.get(unknown, 0.0), factor * size])
                if not row[unknown] or unknown in zeros:
                    del row[unknown]
        if row:
            pivot = row.pop(last)
            solved[last] = {unknown: -size / pivot for unknown, size in row.items()}
            if not row:
                zeros.add(last)
    dependent = sorted(solved.keys() - zeros)
    for free in sorted(set(range(unknowns)) - solved.keys()):
        solution = {free: 1.0}
        for unknown in dependent:
            if value := total([size * solution.get(lower, 0.0) for lower, size in solved[unknown].items()]):
                solution[unknown] = value
        yield solution


def _total(parts: list[float]) -> float:
    """The sum, or 0 if the parts cancel but for rounding."""
    total = sum(parts)
    return total if abs(total) > ROUNDING * max(map(abs, parts), default=0.0) else 0.0


def commute(first: Operators, second: Operators) -> bool:
    """Whether two matrices commute, judged on one random vector."""
    vector = np.random.default_rng(0).normal(size=len(first))
    difference = first @ (second @ vector) - second @ (first @ vector)
    return bool(np.linalg.norm(difference) <= ROUNDING * np.linalg.norm(first @ vector) * np.abs(second).max())


class Commutant:
    """Every matrix that commutes with some generators and with their adjoints.

    The generators' algebra is ⊕ M_k ⊗ 1_m, and its commutant ⊕ 1_k ⊗ M_m. A random element of the algebra has k levels
    of m states in each block, and a second one joins the levels of a block and aligns their bases. That takes one
    eigendecomposition, where the commutators' null space has d² unknowns.

    Attributes:
        blocks: For each block, orthonormal vectors in an array of shape (d, k, m).
    """

    def __init__(self, generators: Sequence[Operators], dimension: int) -> None:
        rng = np.random.default_rng(0)
        traceless = [each - np.trace(each) / dimension * np.eye(dimension) for each in generators]
        scaled = [
            part / np.linalg.norm(part)
            for part, whole in zip(traceless, generators, strict=True)
            if np.abs(part).max() > 1e-12 * np.abs(whole).max()
        ]
        first, second = (_random_element(scaled, dimension, rng) for _ in range(2))
        values, vectors = np.linalg.eigh(first)
        edges = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME_LEVEL)
        levels = np.split(vectors, edges[1:], axis=1)
        links = np.abs(vectors.conj().T @ second @ vectors)
        links = np.maximum.reduceat(np.maximum.reduceat(links, edges, axis=0), edges, axis=1)
        # The strongest links align the bases best.
        tree = minimum_spanning_tree(np.where(links > ROUNDING, -links, 0))
        self.blocks: list[Operators] = []
        for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
            order, parents = breadth_first_order(tree, root, directed=False)
            if levels[root].shape[1] > 1:
                for level in order[1:]:
                    levels[level] = levels[level] @ polar(levels[level].conj().T @ second @ levels[parents[level]])[0]
            self.blocks.append(np.stack([levels[level] for level in order], axis=1))

    @property
    def size(self) -> int:
        """The commutant's dimension, Σ m². It is 1 if only multiples of the identity commute."""
        return sum(block.shape[2] ** 2 for block in self.blocks)

    def sectors(self) -> list[Operators]:
        """The columns that span each of some smallest subspaces that the generators keep, which fill the space."""
        found = []
        for block in self.blocks:
            # Any basis of the m copies would do. This one does not depend on LAPACK's choice within a level.
            position = np.sqrt(np.arange(len(block)))[:, None, None]
            copies = np.linalg.eigh(np.tensordot(block.conj(), position * block, axes=([0, 1], [0, 1])))[1]
            found += list(np.moveaxis(block @ copies, 2, 0))
        return found

    def random_element(self) -> Operators:
        """A matrix of the commutant. Whatever commutes with it is a function of the generators."""
        rng = np.random.default_rng(0)
        mixed = [block @ rng.normal(size=(block.shape[2],) * 2) for block in self.blocks]
        left, right = (np.hstack([each.reshape(len(each), -1) for each in side]) for side in (mixed, self.blocks))
        return np.asarray(left @ right.conj().T)


def _random_element(generators: Sequence[Operators], dimension: int, rng: np.random.Generator) -> Operators:
    """A Hermitian polynomial in the generators, with eigenvalues of the order of 1."""
    product = np.eye(dimension, dtype=complex)
    for _ in range(_DEGREE if generators else 0):
        factor = np.zeros_like(product)
        for generator in generators:
            factor += complex(*rng.normal(size=2)) * generator
        factor = factor + np.exp(2j * np.pi * rng.random()) * factor.conj().T / 2
        product += product @ factor * (np.sqrt(dimension) / np.linalg.norm(factor) * np.exp(2j * np.pi * rng.random()))
    return np.asarray((product + product.conj().T) * np.sqrt(dimension) / np.linalg.norm(product))
