"""Operators that are measured at the end of shots: their checks, their spans, and their means in state vectors."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from monitor_service.model.config import check_observable_names
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import Term, measurement_bases
from sampler_adapters.physics.parsers.files import read_or_parse
from sampler_adapters.physics.parsers.objects import as_hamiltonian
from sampler_adapters.physics.starts import Start, Vectors

#: Hermitian operators on the system, by name.
Observables = Mapping[str, Hamiltonian]

_MOST_SPELLED = 60


def checked_observables(given: Mapping[str, Any], hamiltonian: Hamiltonian) -> dict[str, Hamiltonian]:
    """The operators that a user gave, each in any form that `as_hamiltonian` takes, or as the text of a sum."""
    check_observable_names(list(given))
    operators = {}
    for name, source in given.items():
        try:
            operator = read_or_parse(source) if isinstance(source, str) else as_hamiltonian(source)
        except InvalidInputError as error:
            problem = str(error).replace("hamiltonian", "the operator")
            raise InvalidInputError(f"the observable {name!r}: {problem}", field="observables") from None
        if operator.may_be_wider and operator.width < (hamiltonian.qubits or 0):
            operator = Hamiltonian(operator.terms, hamiltonian.qubits)
        if _size(operator) != _size(hamiltonian):
            raise InvalidInputError(
                f"the observable {name!r} has {_size(operator)}, and the system has {_size(hamiltonian)}",
                field="observables",
            )
        operators[name] = operator
    return operators


def _size(operator: Hamiltonian) -> str:
    if operator.qubits is None:
        return f"dimension {len(operator.matrix)}"
    return f"{operator.qubits} qubit{'s' * (operator.qubits > 1)}"


def span_of(operator: Hamiltonian) -> float:
    """The greatest eigenvalue less the least. For a system too large for a matrix, the bound 2 Σ |coefficient|."""
    if operator.is_small:
        return float(np.ptp(np.linalg.eigvalsh(operator.matrix)))
    return 2 * sum(abs(term.coefficient) for term in operator.terms if term.qubits)


def spelled(operator: Hamiltonian) -> str:
    """A short text by which a run tells this operator from another of the same name.

    >>> spelled(Hamiltonian([("ZZ", [0, 1], -0.5)]))
    '-0.5 Z0 Z1'
    """
    if not operator.is_of_terms:
        # One number that depends on every entry. Unlike a checksum, it is not moved by rounding.
        turns = np.arange(1, len(operator.matrix) + 1)
        vector = np.sqrt(turns) * np.exp(1j * turns**2)
        return f"a matrix with the fingerprint {np.vdot(vector, operator.matrix @ vector).real:.6g}"
    text = " + ".join(
        " ".join([f"{size:.6g}", *(f"{letter}{qubit}" for letter, qubit in zip(letters, qubits, strict=True))])
        for letters, qubits, size in sorted(operator.terms, key=lambda term: (term.qubits, term.letters))
    ).replace("+ -", "- ")
    if len(text) <= _MOST_SPELLED:
        return text or "0"
    return f"a sum of {len(operator.terms)} terms with the checksum {zlib.crc32(text.encode()):08x}"


def overlap_with(start: Start) -> Hamiltonian:
    """(1/n) Σ_i s_i·σ_i for a product state with the Bloch vectors s_i, and the projector on any other pure state."""
    if start.spins is None:
        assert start.state is not None
        return Hamiltonian.of_matrix(np.outer(start.state, start.state.conj()))
    qubits = len(start.spins)
    terms = [("XYZ"[axis], [qubit], size / qubits) for (qubit, axis), size in np.ndenumerate(start.spins)]
    return Hamiltonian(terms, qubits)


def measured_part(overlap: Hamiltonian, hamiltonian: Hamiltonian) -> Hamiltonian:
    """The one-qubit terms that the energy's bases measure, rescaled to the span 2. If there are none, the whole."""
    measured = {pair for basis in measurement_bases(hamiltonian.terms) for pair in basis.letters.items()}
    kept = [term for term in overlap.terms if (term.qubits[0], term.letters) in measured]
    squares = np.bincount([term.qubits[0] for term in kept], [term.coefficient**2 for term in kept])
    if not (norm := float(np.sqrt(squares).sum())):
        return overlap
    return Hamiltonian([term._replace(coefficient=term.coefficient / norm) for term in kept], overlap.qubits)


def means_in(states: Vectors, observables: Observables) -> dict[str, Values]:
    """⟨ψ|O|ψ⟩ for each observable O, and each row ψ of amplitudes in the computational basis."""
    means = {}
    for name, operator in observables.items():
        if operator.is_small:
            means[name] = np.vecdot(states, states @ operator.matrix.T).real
        else:
            means[name] = sum((_term_means(states, term) for term in operator.terms), np.zeros(len(states)))
    return means


def _term_means(states: Vectors, term: Term) -> Values:
    """Applies the string a qubit at a time, with Y = iXZ."""
    moved = states
    for letter, qubit in zip(term.letters, term.qubits, strict=True):
        moved = moved.reshape(-1, 2, 2**qubit)
        if letter != "X":
            moved = moved * np.array([[1], [-1]])
        if letter != "Z":
            moved = moved[:, ::-1]
    products = np.vecdot(states, moved.reshape(states.shape))
    return np.asarray(term.coefficient * (1j ** (term.letters.count("Y") % 4) * products).real)
