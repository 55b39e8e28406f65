"""The paper's two families of transverse-field Ising models, with qubit 0 as the lowest bit (Qiskit's order)."""

import inspect
import math
from collections.abc import Iterable
from itertools import combinations
from numbers import Real
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.checks import check_count, check_qubits
from sampler_adapters.physics.hamiltonian import Hamiltonian
from sampler_adapters.physics.lattices import mixed_field_ising, xxz
from sampler_adapters.physics.pauli_terms import MOST_TERMS
from sampler_adapters.physics.paulis import local_couplings, pauli_sum
from sampler_adapters.physics.system import MAX_QUBITS, System


def ising(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """The periodic chain H = -(J Σ Z_i Z_{i+1} + h Σ X_i) / n, the paper's Eq. (24).

    The sum always has n bonds: 2 qubits are bonded twice, and 1 qubit is bonded to itself, which adds the constant -J.

    Args:
        qubits: n, at most 9.
        coupling: J.
        field: h.

    Returns:
        The Hamiltonian with its couplings, X_i / √(2n) and Z_i / √(2n).

    >>> ising(2).labels
    ('X0', 'Z0', 'X1', 'Z1')
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _ring(qubits), coupling, field)


def fully_connected(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """H = -(J Σ_{i<j} Z_i Z_j + h Σ X_i) / n, the paper's Eq. (25).

    Args:
        qubits: n, at most 9.
        coupling: J.
        field: h.

    Returns:
        The Hamiltonian, with the couplings of `ising`.
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _all_pairs(qubits), coupling, field)


def named_model(name: str = "ising", qubits: int = 3, **options: Any) -> Hamiltonian:
    """A built-in model at any size, as the commands spell it. The options are those of its function."""
    makers: dict[str, Any] = {
        "ising": ising,
        "fully-connected": fully_connected,
        "mixed-field": mixed_field_ising,
        "xxz": xxz,
    }
    if name not in makers:
        raise InvalidInputError(f"model is {name!r}; it must be one of {', '.join(makers)}", field="model")
    if unknown := [option for option in options if option not in inspect.signature(makers[name]).parameters]:
        raise InvalidInputError(f"--{unknown[0].replace('_', '-')} does not apply to {name}", field=unknown[0])
    if name in ("ising", "fully-connected"):
        return _papers_model(name, qubits, **options)
    return (xxz if name == "xxz" else mixed_field_ising)(qubits, **options)


def _papers_model(name: str, qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> Hamiltonian:
    families = {"ising": (ising, _ring), "fully-connected": (fully_connected, _all_pairs)}
    dense, bonds = families[name]
    check_qubits(qubits)
    if name == "fully-connected" and (pairs := math.comb(qubits, 2)) > MOST_TERMS:
        raise InvalidInputError(f"{qubits:,} qubits have {pairs:,} bonds; the limit is {MOST_TERMS:,}", field="qubits")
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
