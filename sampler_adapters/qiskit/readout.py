"""How often a device misreads its ancillas."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.bits.packed import Misread
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.backends import run_pubs

with needs_extra():
    from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile

CALIBRATION_SHOTS = 20_000


def reported_misread(backend: Any, qubits: Sequence[int]) -> Misread:
    """From the backend's last calibration: each direction by itself where it says, and otherwise their mean."""
    properties = backend.properties() if hasattr(backend, "properties") else None
    found = []
    for qubit in qubits:
        listed = {} if properties is None else properties.qubit_property(qubit)
        if "prob_meas1_prep0" in listed and "prob_meas0_prep1" in listed:
            found.append((listed["prob_meas1_prep0"][0], listed["prob_meas0_prep1"][0]))
        elif (error := getattr(backend.target["measure"].get((qubit,)), "error", None)) is not None:
            found.append((error, error))
        else:
            raise InvalidInputError(
                f"{backend.name} reports no readout error; use --misread calibrate", field="misread"
            )
    return tuple(found)


def measured_misread(backend: Any, qubits: Sequence[int], seed: int = 0) -> Misread:
    """From one job, which reads the qubits in 0 and in 1."""
    pubs = []
    for bit in (0, 1):
        circuit = QuantumCircuit(QuantumRegister(len(qubits)), ClassicalRegister(len(qubits), "read"))
        if bit:
            circuit.x(circuit.qubits)
        circuit.measure(circuit.qubits, circuit.clbits)
        placed = transpile(circuit, backend, initial_layout=list(qubits), optimization_level=0)
        pubs.append((placed, None, CALIBRATION_SHOTS))
    results = run_pubs(pubs, backend, seed)
    ones = np.array([result.data.read.to_bool_array(order="little").mean(axis=0) for result in results])
    return tuple(zip(ones[0].tolist(), (1 - ones[1]).tolist(), strict=True))
