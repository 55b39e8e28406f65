"""A sampler's circuit, transpiled once for a backend and a depth: its cost, and its share of IBM's limits for a job."""

import json
from collections import Counter
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.device import READOUTS, Device
from sampler_adapters.qiskit.native import check_reset, native_circuit
from sampler_adapters.qiskit.patches import outside, place_step
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import QuantumCircuit, QuantumRegister, transpile
    from qiskit.circuit import Instruction
    from qiskit.transpiler import TranspilerError
    from qiskit_aer import AerSimulator

__all__ = ["CircuitCost"]

_MPS_GATES = ["u", "h", "sx", "sxdg", "rx", "ry", "rz", "cx", "rxx", "ryy", "rzz", "measure", "reset"]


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
        check_reset(source, backend)
        # An ideal simulator gains nothing from optimisation, and a chain needs its qubits and its state left alone.
        ideal = isinstance(backend, AerSimulator) and backend.coupling_map is None
        try:
            self.circuit = (_ideal_circuit if ideal else _noisy_circuit)(source, sampler, backend)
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


def _ideal_circuit(source: Any, sampler: SamplerCircuit, backend: Any) -> Any:
    if (layout := getattr(sampler, "layout", None)) is not None:
        source = QuantumCircuit(QuantumRegister(len(layout)), *source.cregs).compose(source, layout)
    # Aer declares a width that its matrix-product method does not have.
    if is_mps(backend):
        target, source = {"basis_gates": _MPS_GATES}, _with_joint_readouts(source)
    else:
        # Given the backend, the transpiler would have Aer build its target again for every gate that it lists.
        target = {"target": backend.target}
    return transpile(source, **target, optimization_level=0, qubits_initially_zero=False, seed_transpiler=0)


def _noisy_circuit(source: Any, sampler: SamplerCircuit, backend: Any) -> Any:
    """A circuit that brings no `layout`, with the qubits to `avoid` in routing, gets a patch of good qubits."""
    layout, avoid = getattr(sampler, "layout", None), getattr(sampler, "avoid", ())
    if backend.coupling_map is None:
        return native_circuit(source, backend, None, layout)
    if layout is None:
        layout = place_step(sampler.circuit(1), sampler.system_qubits, backend)
        avoid = outside(backend, layout)
    return native_circuit(source, backend, Device(backend, avoid), layout)


def is_mps(backend: Any) -> bool:
    return isinstance(backend, AerSimulator) and backend.options.method == "matrix_product_state"


def _is_gate(instruction: Any) -> bool:
    return not instruction.is_directive() and instruction.name not in READOUTS


def _with_joint_readouts(source: Any) -> Any:
    """Aer sweeps its chain of tensors after each measurement or reset, but only once for several that are joined."""
    circuit = source.copy_empty_like()
    for name, stretch in groupby(source.data, key=lambda gate: gate.name):
        gates = list(stretch)
        if name not in READOUTS:
            for gate in gates:
                circuit._append(gate)
            continue
        gates.sort(key=lambda gate: source.find_bit(gate.qubits[0]).index)
        qubits, bits = [gate.qubits[0] for gate in gates], [bit for gate in gates for bit in gate.clbits]
        circuit.append(Instruction(name, len(qubits), len(bits), []), qubits, bits)
    return circuit


MAX_JOB_BYTES = 300 * 10**6
MAX_JOB_SHOTS = 10**7
MAX_QUBIT_INSTRUCTIONS = 26_800_000
MAX_TWO_QUBIT_GATES = 5 * 10**6

# The control instructions of a gate, by IBM's own heuristic. Any other counts as a two-qubit gate does.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "measure_2": 10, "reset": 17, "reset_2": 17}
_OTHER_INSTRUCTIONS = 5
# What a job's request takes, before it is compressed: for a gate in QPY, and for a parameter value, both in base64.
_GATE_BYTES = 200
_VALUE_BYTES = 11


class JobRoom(NamedTuple):
    """What a circuit takes of a job, once and for each schedule, and how many schedules fit."""

    circuit_bytes: int
    schedule_bytes: int
    most_schedules: int

    def __str__(self) -> str:
        return (
            f"{self.circuit_bytes / 1e6:.3g} MB and {self.schedule_bytes / 1e3:.3g} kB for each schedule, "
            f"of which IBM's limits allow {self.most_schedules:,}"
        )


def job_room(circuit: Any, manifest: Manifest) -> JobRoom:
    """The room that a transpiled circuit takes, given its manifest for one schedule, or for one in each energy basis.

    Whether each set of parameters counts towards the limit on instructions is not published, so here it does.

    Raises:
        InvalidInputError: Not even one schedule fits.
    """
    by_qubit: Counter[Any] = Counter()
    two_qubit_gates = 0
    for gate in circuit.data:
        if not gate.is_directive():
            two_qubit_gates += len(gate.qubits) == 2
            for qubit in gate.qubits:
                by_qubit[qubit] += _INSTRUCTIONS.get(gate.name, _OTHER_INSTRUCTIONS)
    busiest = max(by_qubit.values(), default=1)
    circuit_bytes = _GATE_BYTES * len(circuit.data)
    own = manifest.model_dump(mode="json", include={"schedules", "rounds"}, exclude_defaults=True)
    circuit_bytes += len(json.dumps(manifest.metadata))
    sets = len(manifest.energy.bases) if manifest.energy else 1
    schedule_bytes = _VALUE_BYTES * circuit.num_parameters + len(json.dumps(own)) // sets
    for used, limit, what in (
        (busiest, MAX_QUBIT_INSTRUCTIONS, "control instructions on one qubit"),
        (two_qubit_gates, MAX_TWO_QUBIT_GATES, "two-qubit gates"),
        (circuit_bytes + schedule_bytes, MAX_JOB_BYTES, "bytes"),
    ):
        if used > limit:
            raise InvalidInputError(
                f"a circuit of {manifest.steps:,} steps takes {used:,} {what}, and IBM's limit for a job is {limit:,}; "
                "lower the depth, with --depth and --max-depth",
                field="max_depth",
            )
    most = min(MAX_QUBIT_INSTRUCTIONS // busiest, (MAX_JOB_BYTES - circuit_bytes) // schedule_bytes)
    return JobRoom(circuit_bytes, schedule_bytes, most)
