"""A sampler's circuit, transpiled once for a backend and a depth."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import QuantumCircuit, QuantumRegister, transpile
    from qiskit.circuit import Instruction
    from qiskit.transpiler import TranspilerError
    from qiskit_aer import AerSimulator

__all__ = ["CircuitCost"]

_READOUTS = ("measure", "reset")
_MPS_GATES = ["u", "h", "sx", "sxdg", "rx", "ry", "rz", "cx", "rxx", "ryy", "rzz", *_READOUTS]


class CircuitCost(NamedTuple):
    """What one shot asks of a backend. `wider_gates` act on three qubits or more, as only a simulator's do."""

    steps: int
    qubits: int
    depth: int
    two_qubit_gates: int
    wider_gates: int

    def __str__(self) -> str:
        wider = f" and {self.wider_gates:,} wider ones" if self.wider_gates else ""
        return (
            f"{self.steps:,} {'step' if self.steps == 1 else 'steps'} on {self.qubits} qubits: "
            f"{self.depth:,} layers, {self.two_qubit_gates:,} two-qubit gates{wider}"
        )


class Compiled:
    def __init__(self, sampler: SamplerCircuit, backend: Any, steps: int) -> None:
        source = sampler.circuit(steps)
        fits = source.num_qubits <= backend.num_qubits
        if fits and "reset" in source.count_ops() and "reset" not in backend.operation_names:
            raise InvalidInputError(
                f"{backend.name} has no reset, and the sampler must reset its ancillas at every step; "
                "choose a device that has one, such as ibm_fez or fake_fez",
                field="backend",
            )
        # An ideal simulator gains nothing from optimisation, and a chain needs its qubits and its state left alone.
        ideal = isinstance(backend, AerSimulator) and backend.coupling_map is None
        layout, placed = getattr(sampler, "layout", None), source if ideal else _without_symbolic_u(source)
        if ideal and layout is not None:
            placed = QuantumCircuit(QuantumRegister(len(layout)), *source.cregs).compose(source, layout)
        # Aer declares a width that its matrix-product method does not have.
        target = {"backend": backend}
        if ideal and is_mps(backend):
            target, placed = {"basis_gates": _MPS_GATES}, _with_joint_readouts(placed)
        try:
            self.circuit = transpile(
                placed,
                **target,
                initial_layout=None if ideal else layout,
                optimization_level=0 if ideal else 1,
                qubits_initially_zero=not ideal,
                seed_transpiler=0,
            )
        except TranspilerError as error:
            raise InvalidInputError(
                f"{backend.name} cannot run this circuit: {error.message}", field="backend"
            ) from None
        places = {parameter: place for place, parameter in enumerate(source.parameters)}
        self._columns = [places[parameter] for parameter in self.circuit.parameters]
        widths = [len(gate.qubits) for gate in self.circuit.data if _is_gate(gate)]
        self.cost = CircuitCost(
            steps, source.num_qubits, self.circuit.depth(), widths.count(2), sum(w > 2 for w in widths)
        )

    @property
    def two_qubit_depth(self) -> int:
        return int(self.circuit.depth(lambda gate: len(gate.qubits) == 2 and _is_gate(gate)))

    def values(self, drawn: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
        """Drawn parameter values, for the parameters that transpilation has left."""
        return None if drawn is None else drawn[:, self._columns]


def is_mps(backend: Any) -> bool:
    return isinstance(backend, AerSimulator) and backend.options.method == "matrix_product_state"


def _is_gate(instruction: Any) -> bool:
    return not instruction.is_directive() and instruction.name not in _READOUTS


def _with_joint_readouts(source: Any) -> Any:
    """Aer sweeps its chain of tensors after each measurement or reset, but only once for several that are joined."""
    circuit = source.copy_empty_like()
    for name, stretch in groupby(source.data, key=lambda gate: gate.name):
        gates = list(stretch)
        if name not in _READOUTS:
            for gate in gates:
                circuit._append(gate)
            continue
        gates.sort(key=lambda gate: source.find_bit(gate.qubits[0]).index)
        qubits, bits = [gate.qubits[0] for gate in gates], [bit for gate in gates for bit in gate.clbits]
        circuit.append(Instruction(name, len(qubits), len(bits), []), qubits, bits)
    return circuit


def _without_symbolic_u(source: Any) -> Any:
    """Qiskit would add each such gate's phase to one global expression, which takes quadratic time."""
    if "u" not in source.count_ops():
        return source
    circuit = source.copy_empty_like()
    for gate in source.data:
        if gate.name != "u" or not gate.is_parameterized():
            circuit._append(gate)
            continue
        (theta, phi, lam), (qubit,) = gate.params, gate.qubits
        circuit.rz(lam, qubit)
        circuit.sx(qubit)
        circuit.rz(theta, qubit)
        circuit.sxdg(qubit)
        circuit.rz(phi, qubit)
    return circuit
