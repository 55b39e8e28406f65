"""Takes a Hamiltonian as other libraries hold it. They are told by their shape, so none is imported."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.files import read_hamiltonian
from sampler_adapters.physics.hamiltonian import Hamiltonian, from_strings
from sampler_adapters.physics.labelled import from_labelled
from sampler_adapters.physics.system import System, check_dimension


def as_hamiltonian(source: Any, *, select: str | None = None) -> Hamiltonian:
    """Take a Hamiltonian in any form.

    Args:
        source: A matrix, dense or sparse; Pauli terms, as in `[(-1, "ZZ"), (0.5, "IX")]` or `{"ZZ": -1}`; an operator
            of Qiskit, Cirq, OpenFermion, PennyLane or QuTiP; a `System`; or the path of a file.
        select: The variable or the data set to read, in a file that has several.

    Returns:
        The same operator. It is made dense only if it was.

    >>> as_hamiltonian({"ZZ": -1, "IX": 0.5}).terms
    [Term(letters='ZZ', qubits=(0, 1), coefficient=-1.0), Term(letters='X', qubits=(0,), coefficient=0.5)]
    """
    if isinstance(source, Hamiltonian):
        return source
    if isinstance(source, str | PathLike):
        return read_hamiltonian(source, select)
    try:
        return _from_object(source)
    except InvalidInputError:
        raise
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"hamiltonian must be an operator with numbers in it: {error}", field="hamiltonian"
        ) from None


def _from_object(source: Any) -> Hamiltonian:
    if isinstance(source, System):
        return Hamiltonian.of_matrix(source)
    if hasattr(source, "to_sparse_list"):
        return Hamiltonian(source.to_sparse_list(), source.num_qubits)
    if (labelled := _labelled(source)) is not None:
        return labelled
    if hasattr(source, "to_label") and hasattr(source, "phase"):
        return _from_object(source.to_matrix()) if source.phase else from_strings({source.to_label(): 1})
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
        return from_labelled(
            ([(_cirq_label(qubit), str(pauli)) for qubit, pauli in string.items()], string.coefficient)
            for string in strings
        )
    return None


def _cirq_label(qubit: Any) -> Any:
    return (qubit.row, qubit.col) if hasattr(qubit, "row") else getattr(qubit, "x", str(qubit))
