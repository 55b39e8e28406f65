"""Takes a Hamiltonian as other libraries hold it. They are told by their shape, so none is imported."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian, from_strings
from sampler_adapters.physics.operators.paulis import without_projectors
from sampler_adapters.physics.operators.system import System, check_dimension
from sampler_adapters.physics.parsers.files import INTEGRALS, read_hamiltonian
from sampler_adapters.physics.parsers.labelled import from_labelled

# By the name of a class or of one of its bases. Some of these convert to a Hermitian matrix without complaint.
_NOT_HAMILTONIANS = {
    "QuantumChannel": "is a superoperator; give H itself",
    "QuantumState": "is a state; give H itself",
    "PauliList": "has no coefficients; make a SparsePauliOp of it",
    "QobjEvo": "depends on time; give its value at one time",
    "ParametrizedHamiltonian": "depends on time; give its value at one time",
    "PolynomialTensor": f"holds {INTEGRALS}",
}


def as_hamiltonian(source: Any, *, select: str | None = None) -> Hamiltonian:
    """Take a Hamiltonian in any form.

    Args:
        source: A matrix, dense or sparse; Pauli terms, as in `[(-1, "ZZ"), (0.5, "IX")]` or `{"ZZ": -1}`; an operator
            of Qiskit, Cirq, OpenFermion, PennyLane or QuTiP; a `System`; or the path of a file.
        select: The variable or the data set to read, in a file that has several.

    Returns:
        The operator as a `Hamiltonian`. Pauli strings are not made dense.

    >>> as_hamiltonian({"ZZ": -1, "IX": 0.5}).terms
    [Term(letters='ZZ', qubits=(0, 1), coefficient=-1.0), Term(letters='X', qubits=(0,), coefficient=0.5)]
    """
    if isinstance(source, Hamiltonian):
        return source
    if isinstance(source, str | PathLike):
        return read_hamiltonian(source, select)
    if select is not None:
        raise InvalidInputError("select picks from a file, and hamiltonian is not a path", field="select")
    _check_is_operator(source)
    try:
        return _from_object(source)
    except InvalidInputError:
        raise
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"hamiltonian must be an operator with numbers in it: {error}", field="hamiltonian"
        ) from None


def _check_is_operator(source: Any) -> None:
    for base in type(source).__mro__:
        if problem := _NOT_HAMILTONIANS.get(base.__name__):
            raise InvalidInputError(f"hamiltonian, a {type(source).__name__}, {problem}", field="hamiltonian")
    if hasattr(source, "superrep") and source.type not in ("oper", "scalar"):
        raise InvalidInputError(
            f"hamiltonian is a Qobj of the type {source.type!r}; give H itself, whose type is 'oper'",
            field="hamiltonian",
        )


def _from_object(source: Any) -> Hamiltonian:
    if isinstance(source, System):
        return Hamiltonian.of_matrix(source)
    if hasattr(source, "to_sparse_list"):
        return Hamiltonian(without_projectors(source.to_sparse_list()), source.num_qubits)
    if (labelled := _labelled(source)) is not None:
        return labelled
    if hasattr(source, "to_label") and hasattr(source, "phase"):
        return from_strings({source.to_label().lstrip("-i"): (1, -1j, -1, 1j)[source.phase]})
    if isinstance(source, Mapping):
        return from_strings(source)
    first = source[0] if isinstance(source, Sequence) and source else None
    if isinstance(first, Sequence) and any(isinstance(part, str) for part in first):
        return Hamiltonian(source) if len(first) == 3 else from_strings(source)
    for method in ("full", "toarray"):
        if hasattr(source, method):
            check_dimension(source.shape[0])
            matrix = getattr(source, method)()
            return Hamiltonian.of_matrix(matrix if matrix.imag.any() else matrix.real)
    if not hasattr(source, "__array__") and not isinstance(source, Sequence):
        raise InvalidInputError(
            f"hamiltonian is a {type(source).__name__}; give a matrix, a sum of Pauli strings or a path",
            field="hamiltonian",
        )
    return Hamiltonian.of_matrix(source)


def _labelled(source: Any) -> Hamiltonian | None:
    """An operator of OpenFermion, PennyLane or Cirq, whose Paulis are on labelled qubits."""
    if isinstance(getattr(source, "terms", None), dict):
        if any(letter not in ("X", "Y", "Z") for word in source.terms for _, letter in word):
            raise InvalidInputError(
                "hamiltonian is not on qubits; map it first, as by jordan_wigner", field="hamiltonian"
            )
        return from_labelled(source.terms.items())
    if hasattr(source, "pauli_rep"):
        if source.pauli_rep is None:
            raise InvalidInputError("hamiltonian is no sum of Paulis; use pauli_decompose", field="hamiltonian")
        return from_labelled(((word.items(), size) for word, size in source.pauli_rep.items()), source.wires)
    if hasattr(source, "expectation_from_state_vector"):
        strings = [source] if hasattr(source, "coefficient") else source
        return from_labelled((_cirq_word(string), string.coefficient) for string in strings)
    return None


def _cirq_word(string: Any) -> list[tuple[Any, str]]:
    """The letters of a `PauliString`, or the bits that a `ProjectorString` projects on."""
    factors = getattr(string, "projector_dict", string)
    if any(qubit.dimension != 2 for qubit in factors):
        raise InvalidInputError("hamiltonian acts on qudits; give its matrix, with couplings", field="hamiltonian")
    return [(_cirq_label(qubit), str(factor)) for qubit, factor in factors.items()]


def _cirq_label(qubit: Any) -> Any:
    if hasattr(qubit, "row"):
        return qubit.row, qubit.col
    # A qubit at a point in space has an x too, which it may share with others.
    return qubit.x if hasattr(qubit, "x") and not hasattr(qubit, "y") else str(qubit)
