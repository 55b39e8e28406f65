import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from monitor_service import InvalidInputError
from sampler_adapters.physics import pauli_sum, read_system, uniform_couplings

TERMS = [(-1.0, "ZZI"), (0.25, "IXY"), (-0.005, "YIZ")]
MATRIX = SparsePauliOp([string for _, string in TERMS], [value for value, _ in TERMS]).to_matrix()


def saved(tmp_path, content, name="h.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        "-1 ZZI\n0.25 IXY\n-0.005 YIZ",
        "# H\r\nZZI\t-1.0\r\n\r\nIXY\t+0,25\r\nYIZ\t-5.0D-3 # last\r\n".encode("utf-16"),
        '\ufeff"−1";"ZZI"\n0,25;IXY\n(-0.005+0j);YIZ\n;\n',
        "-1 * ZZI + 0.25 * IXY - 5e-3 * YIZ\n",
        "-0.5,ZZI\n0.25,IXY\n-0.005,YIZ\n-0.5,ZZI\n",
    ],
)
def test_pauli_strings_are_read_in_qiskits_order(tmp_path, content):
    np.testing.assert_allclose(read_system(saved(tmp_path, content)).hamiltonian, MATRIX, atol=1e-15)


@pytest.mark.parametrize(("save", "name"), [(np.save, "h.npy"), (np.savetxt, "h.txt")])
def test_a_complex_matrix_is_read_as_numpy_saves_it(tmp_path, save, name):
    save(tmp_path / name, MATRIX)
    system = read_system(tmp_path / name)
    assert ((system.hamiltonian == MATRIX).all(), system.labels[:3]) == (True, ("X0", "Z0", "X1"))


def test_couplings_may_be_sums_and_need_their_adjoints(tmp_path):
    hamiltonian, lowering = saved(tmp_path, "1 Z"), "0.5 X + 0.5i Y\n"
    system = read_system(hamiltonian, saved(tmp_path, f"{lowering}0.5 X - 0.5j Y\n", "a.txt"))
    assert system.couplings.tolist() == [[[0, 1], [0, 0]], [[0, 0], [1, 0]]]
    with pytest.raises(InvalidInputError, match=r"a\.txt: coupling X\+Y is not matched by its adjoint"):
        read_system(hamiltonian, saved(tmp_path, lowering, "a.txt"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1j XZ", "not Hermitian"),
        ("0 1\n0 0", "not Hermitian"),
        ("1 " + "Z" * 40, "40 qubits, too large for memory"),
        ("1 ZZ\n1 ZZZ", "line 2 has a string of another length"),
        ("1 ZZ\n0,5 XI", "line 2 must be a coefficient and a string"),
        ("1 ZZ\nnan XI", "line 2 has 'nan'"),
        ("1 0\n0", "line 2 has 1 numbers"),
        ("1 0 0\n0 1 0\n0 0 2", "give the couplings too"),
        ("# nothing\n", "it is empty"),
        (b"\x93NUMPY\x01", "not a whole .npy array"),
    ],
)
def test_a_bad_hamiltonian_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(InvalidInputError, match=rf"h\.txt: .*{message}"):
        read_system(saved(tmp_path, content))


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "h.npy", np.array([{}], object))
    with pytest.raises(InvalidInputError, match="pickles are never loaded"):
        read_system(tmp_path / "h.npy")


def test_all_pauli_strings_are_a_uniform_prior():
    couplings, matrix = uniform_couplings(3)[0], MATRIX + pauli_sum([(2, "III")])
    np.testing.assert_allclose((couplings.conj().mT @ matrix @ couplings).sum(axis=0), 2 * np.eye(8), atol=1e-14)
