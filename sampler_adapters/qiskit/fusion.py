"""Multiplies neighbouring gates together, since Aer takes far longer to read a gate than to apply it to few qubits."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.extras import needs_extra

with needs_extra():
    from qiskit.circuit import CircuitInstruction
    from qiskit.circuit.library import UnitaryGate

# A product of wider matrices takes as long as Aer does to read a gate.
_MOST_QUBITS = 4


def fused(circuit: Any) -> Any:
    """The same circuit, with each stretch of gates on a few qubits as one unitary.

    All else keeps its order, so a seed gives the same measurements. A gate with an unbound parameter is left as it is.
    """
    result = circuit.copy_empty_like()
    # The stretch so far: each qubit's place in it, and each gate's matrix and places.
    places: dict[Any, int] = {}
    stretch: list[tuple[NDArray[np.complex128], tuple[int, ...]]] = []

    def end_stretch() -> None:
        if stretch:
            product = np.eye(2 ** len(places), dtype=complex)
            for matrix, own in stretch:
                entries, is_linked = _embedding(own, len(places))
                product = (matrix.take(entries) * is_linked).dot(product)
            result._append(CircuitInstruction(UnitaryGate(product, check_input=False), tuple(places)))
        places.clear()
        stretch.clear()

    for gate in circuit.data:
        qubits = gate.qubits
        if not 0 < len(qubits) <= _MOST_QUBITS or (matrix := _matrix(gate)) is None:
            end_stretch()
            result._append(gate)
            continue
        if len(places.keys() | qubits) > _MOST_QUBITS:
            end_stretch()
        stretch.append((matrix, tuple([places.setdefault(qubit, len(places)) for qubit in qubits])))
    end_stretch()
    return result


def _matrix(gate: Any) -> NDArray[Any] | None:
    """None if the matrix is not at hand. Qiskit would find a multiplexer's or a diagonal's by synthesising it."""
    size = 2 ** len(gate.qubits)
    if gate.is_parameterized():
        return None
    if gate.is_standard_gate() or gate.name == "unitary":
        return np.asarray(gate.matrix)
    if gate.name == "diagonal":
        return np.diag(gate.params)
    if gate.name == "mcphase":
        return np.diag([*[1] * (size - 1), np.exp(1j * float(gate.params[0]))])
    # A simplified multiplexer lists fewer blocks.
    if gate.name == "multiplexer" and 2 * len(gate.params) == size:
        return np.asarray(np.einsum("ab,aij->aibj", np.eye(size // 2), gate.params)).reshape(size, size)
    return None


@cache
def _embedding(places: tuple[int, ...], width: int) -> tuple[NDArray[np.int64], NDArray[np.complex128]]:
    """For each entry of a matrix on `width` qubits: a gate's entry there, and 1 if the other qubits' bits agree."""
    states = np.arange(2**width)
    own = sum(((states >> place & 1) << bit for bit, place in enumerate(places)), np.zeros_like(states))
    others = states & ~sum(1 << place for place in places)
    return (own[:, None] << len(places)) + own, (others[:, None] == others).astype(complex)
