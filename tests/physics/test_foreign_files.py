"""Hamiltonians as other libraries hold, print and save them. Each library builds its own from the same terms."""

import gzip
import json
import logging
import pickle
import random
from functools import reduce
from operator import matmul

import cirq
import h5py
import hdf5storage
import numpy as np
import openfermion
import pennylane as qml
import pytest
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from scipy import sparse
from scipy.io import savemat

from monitor_service import InvalidInputError
from monitor_service.files.numbers import parse_complex
from sampler_adapters.physics import as_hamiltonian, read_system
from sampler_adapters.physics.parsers import files as reader
from testbed.processes import run_command

TERMS = [
    ("ZZ", (0, 1), -1.0),
    ("ZZ", (1, 2), -0.75),
    ("X", (0,), 0.5),
    ("XY", (1, 2), 0.25),
    ("Z", (2,), 0.125),
    ("", (), 2.0),
]
QISKIT = SparsePauliOp.from_sparse_list(TERMS, 3)
MATRIX = QISKIT.to_matrix()
OPENFERMION = sum(openfermion.QubitOperator(tuple(zip(at, word, strict=True)), size) for word, at, size in TERMS)


def in_cirq(qubits):
    return sum(
        size * cirq.PauliString({qubits[q]: p for q, p in zip(at, word, strict=True)}) for word, at, size in TERMS
    )


def in_pennylane(wires):
    words = [[getattr(qml, p)(wires[q]) for q, p in zip(at, word, strict=True)] for word, at, _ in TERMS]
    return qml.Hamiltonian([size for *_, size in TERMS], [reduce(matmul, word or [qml.I(wires[0])]) for word in words])


OPERATORS = {
    "Qiskit": QISKIT,
    "Qiskit, an observable": SparseObservable.from_sparse_pauli_op(QISKIT),
    "OpenFermion": OPENFERMION,
    "OpenFermion, complex": OPENFERMION * (1 + 0j),
    "Cirq": in_cirq(cirq.LineQubit.range(3)),
    "Cirq, on a grid": in_cirq([cirq.GridQubit(0, 5), cirq.GridQubit(0, 10), cirq.GridQubit(1, 0)]),
    "Cirq, named": in_cirq([cirq.NamedQubit(name) for name in "abc"]),
    "PennyLane": in_pennylane(range(3)),
    "PennyLane, named": in_pennylane(["a", "b", "c"]),
    "PennyLane, nested": 2 * (0.5 * in_pennylane(range(3)) + qml.X(0) @ qml.X(0)) - 2 * qml.I(1),
}
TEXTS = {name: str(operator) for name, operator in OPERATORS.items()} | {
    "PennyLane's repr": repr(OPERATORS["PennyLane"]),
    "PennyLane's sentence": str(OPERATORS["PennyLane"].pauli_rep),
    "Cirq's JSON": cirq.to_json(OPERATORS["Cirq"]),
    "Cirq's JSON, on a grid": cirq.to_json(OPERATORS["Cirq, on a grid"]),
    "Qiskit's list": str(QISKIT.to_list()),
    "Qiskit's sparse list": str(QISKIT.to_sparse_list()),
    "JSON pairs": json.dumps([[string, size.real] for string, size in QISKIT.to_list()]),
    "JSON with two parts": json.dumps(
        [[[size.real, size.imag], string] for string, size in QISKIT.to_list()], indent=1
    ),
    "JSON mapping": json.dumps({string: str(size) for string, size in QISKIT.to_list()}),
    "JSON objects": json.dumps({"paulis": [{"label": s, "coeff": {"real": c.real}} for s, c in QISKIT.to_list()]}),
    "JSON matrix": json.dumps([[[cell.real, cell.imag] for cell in row] for row in MATRIX]),
    "lower case": "".join(f"{size.real} {string.lower()}\n" for string, size in QISKIT.to_list()),
    "signs apart": "".join(f"{'-+'[size.real > 0]} {abs(size) + 0j} * {s}\n" for s, size in QISKIT.to_list()),
    "a term on each line": "".join(f"{size} {' '.join(map('{}{}'.format, w, at)) or 'I'}\n" for w, at, size in TERMS),
    # As Julia's writedlm and show are documented to write them.
    "Julia": "\n".join("\t".join(f"{z.real} {'+-'[int(z.imag < 0)]} {abs(z.imag)}im" for z in row) for row in MATRIX),
    "Julia, shown": "8×8 Matrix{ComplexF32}:\n"
    + "\n".join(" ".join(f"{z.real}f0{z.imag:+}f0im" for z in r) for r in MATRIX),
}


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def saved(save, *arguments, **options):
    def write(path):
        with path.open("wb") as file:
            save(file, *arguments, **options)

    return write


def by_openfermion(path):
    openfermion.save_operator(OPENFERMION, "saved", str(path.parent), plain_text=True)
    (path.parent / "saved.data").rename(path)


WRITERS = {name: lambda path, text=text: path.write_text(text) for name, text in TEXTS.items()} | {
    "OpenFermion's file": by_openfermion,
    "npz": saved(np.savez_compressed, H=MATRIX, energies=np.ones(8), beta=1),
    "npy, by column": saved(np.save, np.asfortranarray(MATRIX)),
    "mat": saved(savemat, {"H": MATRIX, "n": 3}),
    "mat, sparse": saved(savemat, {"model": {"H": sparse.csc_array(MATRIX)}}, do_compression=True),
    "mat 7.3": lambda path: hdf5storage.savemat(path, {"H": MATRIX}, appendmat=False),
    "hdf5": lambda path: hdf5(path, **{"model/H": MATRIX, "model/n": 3}),
    "hdf5, as text": lambda path: hdf5(path, ising=str(OPENFERMION)),
    **{
        f"npz, {form}": saved(sparse.save_npz, sparse.csr_array(MATRIX).asformat(form))
        for form in ("csr", "csc", "coo", "bsr", "dia")
    },
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_is_taken_with_its_own_qubit_numbers(name):
    assert as_hamiltonian(OPERATORS[name]).matrix == pytest.approx(MATRIX, abs=1e-15)


def test_single_strings_are_operators_too():
    for string in (Pauli("-ZIX"), -cirq.X(cirq.q(0)) * cirq.Z(cirq.q(2)), -1 * qml.X(0) @ qml.Z(2)):
        assert as_hamiltonian(string).terms == [("XZ", (0, 2), -1)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_same_matrix_and_says_its_order(tmp_path, caplog, name):
    WRITERS[name](path := tmp_path / "H")
    with caplog.at_level(logging.INFO):
        assert as_hamiltonian(path).matrix == pytest.approx(MATRIX, abs=1e-15)
    assert "ubit 0" in caplog.text or "Qubits 0, 1, … are" in caplog.text
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert as_hamiltonian(path).matrix == pytest.approx(MATRIX, abs=1e-15)


def test_products_on_one_qubit_are_multiplied_out_and_idle_qubits_count(tmp_path):
    operator = 1j * qml.X(0) @ qml.Y(0) + 1j * qml.X(1) @ qml.Z(1) + qml.I(3)
    (tmp_path / "H").write_text(str(operator))
    assert as_hamiltonian(tmp_path / "H").matrix == pytest.approx(qml.matrix(operator, wire_order=[3, 2, 1, 0]))


def test_single_precision_is_judged_at_its_own_precision(tmp_path):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(16, 16)))[0].astype(np.float32)
    matrix = basis * np.arange(16, dtype=np.float32) @ basis.T
    assert (matrix != matrix.T).any()
    np.savetxt(tmp_path / "H", matrix)
    for source in (matrix, tmp_path / "H"):
        assert np.linalg.eigvalsh(as_hamiltonian(source).matrix) == pytest.approx(np.arange(16), abs=1e-5)
    matrix[0, 1] += 0.01
    for wrong in (matrix, matrix.T + matrix + 1e-7 * np.tri(16)):
        with pytest.raises(InvalidInputError, match="not Hermitian"):
            as_hamiltonian(wrong)


def test_several_matrices_are_listed_and_one_is_picked(tmp_path):
    couplings = np.stack([Pauli(string).to_matrix() / 2 for string in ("IIX", "IXI", "XII")], axis=-1)
    savemat(path := tmp_path / "model.mat", {"H": MATRIX, "V": np.eye(8), "couplings": couplings})
    refused = run_command("gibbs-sample", "relax", "--hamiltonian", path)
    assert (refused.returncode, "2 matrices: 'H', 'V'; pick one with --select" in refused.stderr) == (2, True)
    done = run_command("gibbs-sample", "relax", "--hamiltonian", path, "--select", "H", "--couplings", path, "--json")
    levels = np.linalg.eigvalsh(MATRIX)
    assert json.loads(done.stdout)["gibbs_energy"] == pytest.approx(np.average(levels, weights=np.exp(-levels)))
    assert "qubit 0 is the lowest bit" in done.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(MATRIX), "a pickle"),
        (bytes(range(1, 200)), "unknown kind"),
        (str(openfermion.FermionOperator("0^ 1")), "jordan_wigner"),
        (str(SparsePauliOp(["Z"] * 2000)), "cut short with '...'"),
        (str(OPENFERMION).rpartition("\n")[0], "in the middle of a term"),
        ("Z0 Z1 -1.0\nX0 0.5", "a number with no operator after it"),
        ("0,5 [X0]", "line 1 has ',5"),
        ("1 [X0] +\n#N/A [Z0]", "broken cell"),
        ("0.5 * X(0) + __import__('os').getcwd()", "no number and no Pauli"),
        ("1j [X0]", "not Hermitian"),
        ("1e999 [X0]", "not a finite number"),
        ("X999999999", "the limit is 100,000"),
        ("(" * 200 + "X0", "where it cannot stand"),
        ('{"ZZ": 1, "ZZ": 2}', "key twice"),
        ('[["ZZ", true]]', "not a number"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (tmp_path / "H").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InvalidInputError, match=message):
        as_hamiltonian(tmp_path / "H")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(gzip.compress(b"1 Z\n" * 2**17)),
        saved(np.savez_compressed, np.eye(256)),
        saved(savemat, {"H": np.eye(256)}, do_compression=True),
        saved(sparse.save_npz, sparse.eye_array(2**10).tocsr()),
    ],
)
def test_limits_hold_for_compressed_forms(tmp_path, monkeypatch, write):
    monkeypatch.setattr(reader, "MOST_BYTES", 2**18)
    write(path := tmp_path / "H")
    with pytest.raises(InvalidInputError, match="too large"):
        read_system(path)


def test_complex_numbers_are_read_as_python_reads_them():
    rng = random.Random(0)
    for _ in range(20_000):
        word = "".join(rng.choices("0123..ee++--j()", k=rng.randrange(1, 9)))
        try:
            expected = complex(word)
        except ValueError:
            continue
        assert parse_complex(word) == expected, word


def test_mutated_text_is_read_or_refused(tmp_path):
    rng, texts, read = random.Random(0), sorted(TEXTS.values()), 0
    for _ in range(3000):
        text = rng.choice(texts)
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(text))
            piece = rng.choice(
                [rng.choice("[](){}+-*@,.:'\"#\n 0179ejIXZq"), "", rng.choice(texts)[at : at + 9], "null", "1e400"]
            )
            text = text[:at] + piece + text[at + rng.randrange(4) :]
        (tmp_path / "H").write_text(text)
        try:
            read += all(np.isfinite(term.coefficient) for term in as_hamiltonian(tmp_path / "H").terms)
        except InvalidInputError:
            continue
    assert 100 < read < 2000
