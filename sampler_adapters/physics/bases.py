"""The bases in which a Hamiltonian's energy is measured."""

from typing import NamedTuple

import numpy as np

from sampler_adapters.physics.arrays import Values
from sampler_adapters.physics.pauli_terms import Term

#: The θ and λ of the gate U(θ, 0, λ) after which Z reads each Pauli.
TURNS = {"X": (np.pi / 2, np.pi), "Y": (np.pi / 2, np.pi / 2), "Z": (0.0, 0.0)}


class Basis(NamedTuple):
    """A Pauli for some qubits, and the terms that it measures."""

    letters: dict[int, str]
    terms: list[Term]

    def angles(self, qubits: int) -> Values:
        """For each qubit, θ and λ."""
        return np.array([TURNS[self.letters.get(qubit, "Z")] for qubit in range(qubits)])


def measurement_bases(terms: list[Term]) -> list[Basis]:
    """Each term joins the first basis that agrees with it on every qubit. The identity is in none.

    >>> len(measurement_bases([Term("ZZ", (0, 1), 1.0), Term("X", (0,), 1.0), Term("Z", (1,), 0.5)]))
    2
    """
    bases: list[Basis] = []
    for term in sorted(terms, key=lambda term: (-len(term.qubits), term.letters)):
        if not term.qubits:
            continue
        wanted = dict(zip(term.qubits, term.letters, strict=True))
        fits = (each for each in bases if all(each.letters.get(qubit, it) == it for qubit, it in wanted.items()))
        if (basis := next(fits, None)) is None:
            bases.append(basis := Basis({}, []))
        basis.letters.update(wanted)
        basis.terms.append(term)
    return bases or [Basis({}, [])]
