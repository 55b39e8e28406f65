"""Sources with more than one reading, or with more in them than H. Each is read rightly, noted or refused."""

import json
import re
import zipfile

import cirq
import numpy as np
import openfermion
import openpyxl
import pytest
import qutip
from qiskit.quantum_info import Choi, DensityMatrix, Pauli, SparseObservable, SparsePauliOp, Statevector, SuperOp
from scipy import sparse

from monitor_service import InvalidInputError
from sampler_adapters.physics import as_hamiltonian
from sampler_adapters.physics.starts import start_of

MATRIX = SparsePauliOp(["II", "XX", "IZ"], [5.5, -2, 0.25]).to_matrix()
ROWS = "5.5,II\n-2,XX\n0.25,IZ\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "H").write_text(text)
        return as_hamiltonian(tmp_path / "H")

    return from_text


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("5.5 - 2.0 X0X1 + 0.25 Z0", ""),
        ("-2X0X1 + 0.25Z0 + 5.5", ""),
        ("5.5\n-2 X0 X1\n0.25 Z0", ""),
        ("5.5 - 2 X0 *\nX1 +\n0.25 Z0", ""),
        ("II\n(5.5+0j)\nXX\n(-2+0j)\nIZ\n(0.25+0j)", ""),
        ("5.5\nII\n-2\nXX\n0.25\nIZ", ""),
        ("II,XX,IZ\n5.5,-2,0.25", ""),
        ("(5.5) [] +\n(-2) [X0 X1] +\n(0.25) [Z0]", ""),
        ("(5.5) * II - (2) * XX + (0.25) * IZ", ""),
        ("5.5 I\n-2 X0 X1\n-0.75 Z0\nZ0", "Line 4 has no coefficient"),
        (f"XX chain, J = 2,\n,\ncoefficient,string\n-,-\n{ROWS}", "'XX chain, J = 2', 'coefficient,string', '-,-'"),
        (f"2 qubits, Z2 symmetry\ncoefficient,string\n(eV),—\n{ROWS}", "'2 qubits, Z2 symmetry'"),
        ("Model A\nterm;weight\nI;5,5\nX0 X1;-2\nZ0;0,25", "'Model A', 'term;weight'"),
        ("Hamiltonian\n-----\n" + "\n".join(" ".join(map(str, row)) for row in MATRIX.real), "'Hamiltonian'"),
        (json.dumps({"paulis": [["II", 5.5], ["XX", -2], ["IZ", 0.25]], "offset": 3}), "'offset'"),
        (json.dumps([{"label": "II", "coeff": 5.5, "unit": "eV"}, ["XX", -2], ["IZ", 0.25]]), "'unit'"),
    ],
)
def test_text_is_read_and_what_is_left_out_is_named(read, caplog, text, note):
    assert read(text).matrix == pytest.approx(MATRIX)
    warnings = " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert note in warnings if note else not warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5 * Z0 Z1 + 0.25 * X0\nX1 + 0.1 * Z1", "line 2 may go on with the term before it"),
        ("0.5 Z0 + 0.2\n5 X0", "line 2 may go on"),
        ("0.5 Z0 + 0.25 X1\n2 + 0.1 Z1", "line 2 may go on"),
        ("0.5+0j X0", "a complex one in brackets"),
        ("1 -0.5 X0\n2 -0.3 Z0", "no operator after it"),
        ("0.5\nX0 X1", "no operator after it"),
        ("X0 X1\n-0.5", "no operator after it"),
        ("Z0 Z1 - 1.0", "no operator after it"),
        ("(1.25),ZZI\n0.4,IXY", r"-1.25 in a spreadsheet and \+1.25 in Python"),
        ("ZZ;(1,25)", "in a spreadsheet"),
        ("(1.25)\tZ0 Z1", "in a spreadsheet"),
        ("(1.25)\tZ0*Z1\n0.5\tX0", "in a spreadsheet"),
        ("(1.25)\t[Z0 Z1]", "in a spreadsheet"),
        ("1,(2)\n(2),1", "in a spreadsheet"),
        ('{"ZZ": "(1.25)"}', "in a spreadsheet"),
        ("II\n0.5\nXX", "line 3 and the next do not pair up"),
        (f"half,ZZ\n{ROWS}", "line 1 has 'half'"),
        (f"0.5,ZQ\n{ROWS}", "line 1 must be"),
        (f"0.5,ZZ,bond\nfields\n{ROWS}", "line 1 must be"),
        (f"coefficient,string\nn/a,ZZ\n{ROWS}", "line 2 has 'n/a'"),
        ("0.5\tX0\n\tZ0 Z1", "line 2 has an empty cell"),
        ("0.5\tZ\n1,250\tX", "may part thousands"),
        ("g X0\n0.5 Z0", "line 1 has 'g X0'"),
        (" &FCI NORB=1,NELEC=2,\n &END\n 0.7 1 1 1 1\n -1.2 1 1 0 0", "molecular integrals.*jordan_wigner"),
        ('[{"pauli": "ZZ", "coeff": 1, "qubits": [0, 3]}]', "'qubits', which would change it"),
        ('[{"pauli": "ZZ", "coeff": 1, "on": [0, 3]}]', "'on', which would change it"),
        ('[{"pauli": "ZZ", "coeff": 1, "support": ["a", "b"]}]', "'support', which would change it"),
        ('[["Z", {"real": 1, "im": 2}]]', "the key 'im'"),
    ],
)
def test_text_with_two_readings_is_refused(read, text, message):
    with pytest.raises(InvalidInputError, match=message):
        read(text)


@pytest.mark.parametrize("names", [("one_body", "two_body"), ("h", "g"), ("H_one_body", "H_two_body"), ("H1", "H2")])
def test_molecular_integrals_are_not_run_as_a_qubit(tmp_path, names):
    np.savez(tmp_path / "H.npz", **dict(zip(names, (np.eye(2), np.ones((2,) * 4)), strict=True)))
    with pytest.raises(InvalidInputError, match=r"molecular integrals.*jordan_wigner"):
        as_hamiltonian(tmp_path / "H.npz")


@pytest.mark.parametrize(
    "arrays",
    [
        {"hcore": MATRIX},
        {"H_two_body": np.eye(9)},
        {"H_two_body": np.ones((2,) * 4)},
        {"H_one_body": np.eye(2), "H_two_body": MATRIX},
    ],
)
def test_integrals_with_no_plain_hamiltonian_are_refused(tmp_path, arrays):
    np.savez(tmp_path / "H.npz", **arrays)
    with pytest.raises(InvalidInputError, match="molecular integrals"):
        as_hamiltonian(tmp_path / "H.npz")


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("H_two_body", {}),
        ("H_two_body", {"beta": 1.0}),
        ("H", {"tensor": np.ones((2,) * 4)}),
        ("hamiltonian", {"one_body": np.eye(2), "two_body": np.ones((2,) * 4)}),
    ],
)
def test_an_array_named_as_the_hamiltonian_is_not_taken_for_integrals(tmp_path, caplog, name, others):
    np.savez(tmp_path / "H.npz", **{name: MATRIX}, **others)
    assert as_hamiltonian(tmp_path / "H.npz").matrix == pytest.approx(MATRIX)
    noted = [message.rpartition(": ")[2] for message in caplog.messages if "not used" in message]
    assert noted == ([", ".join(map(repr, others))] if others else [])


@pytest.mark.parametrize("tags", [["a"], ["a", "b"], [], [1, 2, 3], [0.1, 0.2]])
def test_a_list_that_cannot_be_qubits_is_noted(read, caplog, tags):
    terms = [{"pauli": string, "coeff": size, "tags": tags} for string, size in (("II", 5.5), ("XX", -2), ("IZ", 0.25))]
    assert read(json.dumps(terms)).matrix == pytest.approx(MATRIX)
    assert "These keys of the terms are not used: 'tags'" in caplog.messages


def test_arrays_beside_the_matrix_are_named(tmp_path, caplog):
    np.savez(tmp_path / "dense.npz", H=MATRIX, offset=3.0)
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csr_array(MATRIX))
    np.savez(tmp_path / "both.npz", **np.load(tmp_path / "sparse.npz"), scale=2.0)
    for name in ("dense", "sparse", "both"):
        assert as_hamiltonian(tmp_path / f"{name}.npz").matrix == pytest.approx(MATRIX)
    assert [message.rpartition(": ")[2] for message in caplog.messages if "not used" in message] == [
        "'offset'",
        "'scale'",
    ]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (qutip.spre(qutip.sigmaz()), "the type 'super'"),
        (qutip.basis(2, 0), "the type 'ket'"),
        (qutip.operator_to_vector(qutip.sigmaz()), "the type 'operator-ket'"),
        (qutip.QobjEvo([qutip.sigmaz(), np.cos([0, 1])], tlist=[0, 1], order=1), "depends on time"),
        (SuperOp(np.eye(4)), "a superoperator"),
        (Choi(np.eye(4)), "a superoperator"),
        (DensityMatrix(np.eye(2) / 2), "a state"),
        (openfermion.InteractionOperator(0, np.eye(2), np.zeros((2,) * 4)), "molecular integrals"),
        (cirq.Circuit(), "is a Circuit"),
        (np.ma.masked_equal([[1, 9], [9, 1]], 9), "masked"),
        (SparseObservable("0" * 40), "multiply out to over"),
    ],
)
def test_an_object_that_is_no_hamiltonian_is_named(source, message):
    with pytest.raises(InvalidInputError, match=message):
        as_hamiltonian(source)


def test_a_bra_starts_as_its_ket():
    ket = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
    assert start_of(as_hamiltonian({"Y": 1}), 1.0, ket.dag()).energy == pytest.approx(qutip.expect(qutip.sigmay(), ket))


def test_a_signed_pauli_needs_no_matrix():
    assert as_hamiltonian(Pauli("-" + "Z" * 12)).terms == [("Z" * 12, tuple(range(12)), -1)]


@pytest.mark.parametrize(
    "qubits",
    [
        [cirq.NamedQubit(name) for name in ("q1", "q10", "q2")],
        [cirq.NamedQubit("a"), cirq.LineQubit(4), cirq.GridQubit(1, 2)],
    ],
)
def test_cirqs_qubits_keep_cirqs_order(read, qubits):
    first, second, third = qubits
    paulis = 0.5 * cirq.X(first) + 0.25 * cirq.Z(second) * cirq.Y(third)
    string = cirq.ProjectorString({first: 0, second: 1, third: 1}, coefficient=2)
    projectors = cirq.ProjectorSum.from_projector_strings([string, cirq.ProjectorString({second: 0})])
    # Cirq's first qubit is the highest bit of its matrix.
    order = sorted(qubits, reverse=True)
    for operator in (paulis, string, projectors):
        expected = sparse.csr_array(operator.matrix(order)).toarray()
        assert as_hamiltonian(operator).matrix == pytest.approx(expected)
        assert read(cirq.to_json(operator)).matrix == pytest.approx(expected)
    assert read(str(paulis)).matrix == pytest.approx(paulis.matrix(order))


def test_qiskits_projectors_are_those_on_its_own_states(read):
    terms = [("0+r", 1.5), ("l-1", -0.5)]
    expected = sum(size * Statevector.from_label(label).to_operator().data for label, size in terms)
    observable = SparseObservable.from_list([*terms, ("IZX", 2)])
    for found in (as_hamiltonian(observable), read(str(observable)), read(str(observable.to_sparse_list()))):
        assert found.matrix == pytest.approx(expected + 2 * Pauli("IZX").to_matrix())


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_read_under_its_title(tmp_path, caplog):
    rows = [["Two spins"], [], ["coefficient", "string"], ["-", "-"], [5.5, "II"], [-2, "XX"], [0.25, "IZ"]]
    assert as_hamiltonian(workbook(tmp_path / "H.xlsx", terms=rows)).matrix == pytest.approx(MATRIX)
    assert "'Two spins'" in caplog.text
    both = workbook(tmp_path / "both.xlsx", terms=rows, matrix=MATRIX.real.tolist())
    assert as_hamiltonian(both, select="matrix").matrix == pytest.approx(MATRIX)
    with pytest.raises(InvalidInputError, match="2 sheets: 'terms', 'matrix'"):
        as_hamiltonian(both)


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_no_zero(tmp_path, saved):
    """Openpyxl saves a formula with no value, and XlsxWriter with 0."""
    path = workbook(tmp_path / "draft.xlsx", terms=[[5.5, "II"], ["=-4/2", "XX"]])
    with zipfile.ZipFile(path) as draft, zipfile.ZipFile(tmp_path / "H.xlsx", "w") as final:
        for name in draft.namelist():
            final.writestr(name, re.sub(rb"</f>.*?</c>", b"</f>" + saved + b"</c>", draft.read(name)))
    with pytest.raises(InvalidInputError, match="row 2 has a formula that was never calculated"):
        as_hamiltonian(tmp_path / "H.xlsx")
