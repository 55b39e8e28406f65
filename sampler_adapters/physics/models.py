"""The paper's two families of transverse-field Ising models, with qubit 0 as the lowest bit (Qiskit's order)."""

import math
from collections.abc import Iterable
from itertools import combinations
from numbers import Integral, Real

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.system import MAX_QUBITS, System


def ising(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """The periodic chain H = -(J Σ Z_i Z_{i+1} + h Σ X_i) / n, coupled through X_i / √(2n) and Z_i / √(2n).

    The sum always has n bonds: 2 qubits are bonded twice, and 1 qubit is bonded to itself, which adds the constant -J.

    >>> ising(2).labels
    ('X0', 'Z0', 'X1', 'Z1')
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, ((i, (i + 1) % qubits) for i in range(qubits)), coupling, field)


def fully_connected(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """H = -(J Σ_{i<j} Z_i Z_j + h Σ X_i) / n, with the couplings of `ising`."""
    _check(qubits, coupling, field)
    return _transverse_field(qubits, combinations(range(qubits), 2), coupling, field)


def _check(qubits: int, coupling: float, field: float) -> None:
    if not isinstance(qubits, Integral) or qubits < 1:
        raise InvalidInputError(f"qubits is {qubits!r}; it must be a whole number from 1", field="qubits")
    if qubits > MAX_QUBITS:
        raise InvalidInputError(f"qubits is {qubits}, too large for memory; the limit is {MAX_QUBITS}", field="qubits")
    for name, value in (("coupling", coupling), ("field", field)):
        if not isinstance(value, Real) or not abs(value) <= 1e100:
            raise InvalidInputError(f"{name} is {value!r}; it must be a finite number within ±1e100", field=name)


def _transverse_field(qubits: int, bonds: Iterable[tuple[int, int]], coupling: float, field: float) -> System:
    basis = np.arange(2**qubits)
    x = [np.eye(len(basis))[basis ^ (1 << i)] for i in range(qubits)]
    z = [np.diag(1.0 - 2.0 * (basis >> i & 1)) for i in range(qubits)]
    hamiltonian = -(coupling * sum(z[i] * z[j] for i, j in bonds) + field * np.sum(x, axis=0)) / qubits
    couplings = np.array([pauli[i] for i in range(qubits) for pauli in (x, z)]) / math.sqrt(2 * qubits)
    return System(hamiltonian, couplings, [f"{name}{i}" for i in range(qubits) for name in "XZ"])
