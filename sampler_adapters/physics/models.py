"""The paper's two families of transverse-field Ising models, with qubit 0 as the lowest bit (Qiskit's order)."""

from collections.abc import Iterable
from itertools import combinations
from numbers import Real

from monitor_service import InvalidInputError
from sampler_adapters.physics.checks import check_count
from sampler_adapters.physics.hamiltonian import Hamiltonian
from sampler_adapters.physics.paulis import local_couplings, pauli_sum
from sampler_adapters.physics.system import MAX_QUBITS, System


def ising(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """The periodic chain H = -(J Σ Z_i Z_{i+1} + h Σ X_i) / n, coupled through X_i / √(2n) and Z_i / √(2n).

    The sum always has n bonds: 2 qubits are bonded twice, and 1 qubit is bonded to itself, which adds the constant -J.

    >>> ising(2).labels
    ('X0', 'Z0', 'X1', 'Z1')
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _ring(qubits), coupling, field)


def fully_connected(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """H = -(J Σ_{i<j} Z_i Z_j + h Σ X_i) / n, with the couplings of `ising`."""
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _all_pairs(qubits), coupling, field)


def named_model(name: str = "ising", qubits: int = 3, *, coupling: float = 1.0, field: float = 0.5) -> Hamiltonian:
    """One of the paper's families at any size, with the words that describe it."""
    families = {"ising": (ising, _ring), "fully-connected": (fully_connected, _all_pairs)}
    if name not in families:
        raise InvalidInputError(f"model is {name!r}; it must be {' or '.join(families)}", field="model")
    dense, bonds = families[name]
    check_count("qubits", qubits)
    description = f"{name}, {qubits} qubits, J = {coupling:g}, h = {field:g}"
    if qubits <= MAX_QUBITS:
        made = Hamiltonian.of_matrix(dense(qubits, coupling=coupling, field=field), description=description)
    else:
        terms = [("ZZ", bond, -coupling / qubits) for bond in bonds(qubits)]
        made = Hamiltonian([*terms, *(("X", (i,), -field / qubits) for i in range(qubits))], description=description)
    made.family = name
    return made


def _ring(qubits: int) -> Iterable[tuple[int, int]]:
    return ((i, (i + 1) % qubits) for i in range(qubits))


def _all_pairs(qubits: int) -> Iterable[tuple[int, int]]:
    return combinations(range(qubits), 2)


def _check(qubits: int, coupling: float, field: float) -> None:
    check_count("qubits", qubits)
    if qubits > MAX_QUBITS:
        raise InvalidInputError(f"qubits is {qubits}, too large for memory; the limit is {MAX_QUBITS}", field="qubits")
    for name, value in (("coupling", coupling), ("field", field)):
        if not isinstance(value, Real) or not abs(value) <= 1e100:
            raise InvalidInputError(f"{name} is {value!r}; it must be a finite number within ±1e100", field=name)


def _transverse_field(qubits: int, bonds: Iterable[tuple[int, int]], coupling: float, field: float) -> System:
    def string(letter: str, *sites: int) -> str:
        return "".join(letter if sites.count(i) % 2 else "I" for i in reversed(range(qubits)))

    terms = [(coupling, string("Z", *bond)) for bond in bonds] + [(field, string("X", i)) for i in range(qubits)]
    return System(-pauli_sum(terms) / qubits, *local_couplings(qubits))
