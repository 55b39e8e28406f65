import dataclasses
from functools import reduce

import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters.physics import System, fully_connected, ising

PAULIS = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Z": np.diag([1, -1])}
X, Z = PAULIS["X"], PAULIS["Z"]
RAISING = np.array([[0, 1], [0, 0]])


def paulis(strings):
    """The sum of Pauli strings, with qubit 0 rightmost as in Qiskit."""
    return sum(reduce(np.kron, [PAULIS[letter] for letter in string]) for string in strings.split())


@pytest.mark.parametrize(
    ("model", "qubits", "bonds", "fields"),
    [
        (ising, 1, "I", "X"),
        (ising, 2, "ZZ ZZ", "IX XI"),
        (ising, 4, "IIZZ IZZI ZZII ZIIZ", "IIIX IIXI IXII XIII"),
        (fully_connected, 1, "", "X"),
        (fully_connected, 2, "ZZ", "IX XI"),
        (fully_connected, 4, "IIZZ IZZI ZZII ZIIZ IZIZ ZIZI", "IIIX IIXI IXII XIII"),
    ],
)
def test_hamiltonians_follow_the_papers_formulas(model, qubits, bonds, fields):
    expected = -(0.7 * paulis(bonds) - 0.2 * paulis(fields)) / qubits
    np.testing.assert_allclose(model(qubits, coupling=0.7, field=-0.2).hamiltonian, expected, atol=1e-15)


def test_labels_name_the_couplings_in_qiskits_order():
    system = ising(2)
    assert system.labels == ("X0", "Z0", "X1", "Z1")
    np.testing.assert_array_equal(system.couplings, [paulis(string) / 2 for string in ("IX", "IZ", "XI", "ZI")])


def test_a_system_cannot_be_changed():
    hamiltonian = np.diag([1.0, -1.0])
    system = System(hamiltonian, [X], ["X0"])
    hamiltonian[0, 0] = 5
    assert system.hamiltonian[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        system.couplings[0, 0, 0] = 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.labels = ("Y0",)


@pytest.mark.parametrize("model", [ising, fully_connected])
@pytest.mark.parametrize(
    ("field", "value"),
    [("qubits", 0), ("qubits", 2.5), ("qubits", 12), ("qubits", 10**30), ("coupling", np.nan), ("field", np.inf)],
)
def test_bad_model_parameters_are_refused(model, field, value):
    with pytest.raises(InvalidInputError, match=f"^{field} is"):
        model(**{"qubits": 3, field: value})


@pytest.mark.parametrize(
    ("hamiltonian", "couplings", "labels", "cause"),
    [
        (RAISING, [X], ["a"], "not Hermitian"),
        ([1, 2], [X], ["a"], "square"),
        ([[1, 0], [0]], [X], ["a"], "ragged"),
        (Z * np.nan, [X], ["a"], "finite"),
        (np.eye(2049), [X], ["a"], "memory"),
        (Z, [], [], "one or more"),
        (Z, [np.eye(4)], ["a"], "shape"),
        (Z, [X, Z], ["a"], "labels"),
        (Z, [X, Z], ["a", "a"], "labels"),
        (Z, [RAISING], ["a"], "adjoint"),
        (Z, [RAISING, RAISING, RAISING.T], ["a", "b", "c"], "adjoint"),
    ],
)
def test_bad_systems_are_refused(hamiltonian, couplings, labels, cause):
    with pytest.raises(InvalidInputError, match=cause):
        System(hamiltonian, couplings, labels)
