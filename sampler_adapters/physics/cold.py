"""A product state of low energy, found by local search."""

import math

import numpy as np

from sampler_adapters.physics.arrays import Values
from sampler_adapters.physics.pauli_terms import Term

_TRIES = 8
_MOST_SWEEPS = 50
# A basis state lies in one sector of most conserved quantities, where a tilted one spreads over them as a hot start
# does, and would hide a trap. So it is taken if it gets this share of the way down that the best product state does.
_BASIS_SHARE = 0.4


def product_energy(terms: list[Term], spins: Values) -> float:
    """The energy of the product state with these Bloch vectors, one in each row."""
    return sum(_product(term, spins) for term in terms)


def cold_spins(terms: list[Term], qubits: int) -> Values:
    """The Bloch vectors of a product state of low energy. They are the same every time."""
    hot = product_energy(terms, np.zeros((qubits, 3)))
    basis = _search([term for term in terms if not term.letters.strip("Z")], qubits, along_z=True)
    tilted = _search(terms, qubits, along_z=False)
    is_enough = hot - product_energy(terms, basis) >= _BASIS_SHARE * (hot - product_energy(terms, tilted))
    return basis if is_enough else tilted


def _search(terms: list[Term], qubits: int, *, along_z: bool) -> Values:
    """Turns each spin against the field that the others make, until none moves."""
    on_qubit: list[list[Term]] = [[] for _ in range(qubits)]
    for term in terms:
        for qubit in term.qubits:
            on_qubit[qubit].append(term)
    active = [qubit for qubit in range(qubits) if on_qubit[qubit]]
    outer = [qubit for qubit in active if qubit]
    rng, found = np.random.default_rng(0), []
    for attempt in range(_TRIES):
        spins = rng.normal(size=(qubits, 3)) * ([0, 0, 1] if along_z else 1)
        spins /= np.linalg.norm(spins, axis=1, keepdims=True)
        order = active
        if attempt < _TRIES // 2:
            # From one spin outwards, which leaves no domain wall where the bonds are not frustrated.
            spins[0] *= (-1) ** attempt * np.sign(spins[0, 2])
            spins[outer] *= 1e-3
            order = [*outer, 0]
        for _ in range(_MOST_SWEEPS):
            before = spins.copy()
            for qubit in order:
                field = _field(on_qubit[qubit], qubit, spins)
                spins[qubit] = _unit(-field if field.any() else spins[qubit])
            if np.abs(spins - before).max() < 1e-4:
                break
        found.append(spins)
    return min(found, key=lambda spins: round(product_energy(terms, spins), 9))


def _unit(vector: Values) -> Values:
    """The field of a long string can be 1e-200, whose square is 0. Scaling by a power of two first rounds nothing."""
    scaled = np.ldexp(vector, -math.frexp(np.abs(vector).max())[1])
    return np.asarray(scaled / np.linalg.norm(scaled))


def _field(terms: list[Term], qubit: int, spins: Values) -> Values:
    field = np.zeros(3)
    for term in terms:
        field["XYZ".index(term.letters[term.qubits.index(qubit)])] += _product(term, spins, without=qubit)
    return field


def _product(term: Term, spins: Values, without: int = -1) -> float:
    value = term.coefficient
    for letter, qubit in zip(term.letters, term.qubits, strict=True):
        if qubit != without:
            value *= spins.item(qubit, "XYZ".index(letter))
    return value
