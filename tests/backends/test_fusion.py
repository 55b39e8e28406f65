"""Fused circuits, against Qiskit's own operator of the circuit and Aer's shots of it."""

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.circuit.library import DiagonalGate, MCPhaseGate, UCGate, UnitaryGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer import AerSimulator

from sampler_adapters import OneAncillaSampler, WeakMeasurement
from sampler_adapters.qiskit.compiled import Compiled
from sampler_adapters.qiskit.fusion import fused


@pytest.mark.parametrize("qubits", [4, 6])
def test_a_fused_circuit_has_the_same_operator(qubits):
    rng, circuit = np.random.default_rng(qubits), random_circuit(qubits, 6, seed=qubits)
    turns = [random_unitary(2, rng).data for _ in range(4)]
    for gate in (
        UnitaryGate(random_unitary(4, rng)),
        DiagonalGate(np.exp(1j * rng.normal(size=8)).tolist()),
        UCGate(turns, mux_simp=False),
        UCGate(turns[:2] * 2),
        MCPhaseGate(0.7, 2),
        MCPhaseGate(0.7, 2, ctrl_state=1),
    ):
        circuit.append(gate, rng.permutation(qubits)[: gate.num_qubits].tolist())
    circuit.rx(angle := Parameter("angle"), 1)
    circuit.cx(1, 0)
    shorter = fused(circuit)
    assert len(shorter) < len(circuit)
    assert Operator(fused(shorter.assign_parameters({angle: 0.3}))) == Operator(circuit.assign_parameters({angle: 0.3}))


@pytest.mark.parametrize("kind", [OneAncillaSampler, WeakMeasurement])
def test_a_seed_gives_the_same_measurements_with_far_fewer_gates(kind):
    backend = AerSimulator(max_parallel_threads=1)
    sampler = kind({"ZZ": -1, "XI": 0.5, "IY": 0.3}, beta=1, backend="aer").circuit
    compiled = Compiled(sampler, backend, 6)
    values = compiled.values(sampler.draw(6, 1, np.random.default_rng(0))[0])
    plain = compiled.circuit if values is None else compiled.circuit.assign_parameters(values[0])
    expected, found = (
        backend.run(each, shots=12, memory=True, seed_simulator=0).result().get_memory()
        for each in (plain, fused(plain))
    )
    assert found == expected
    assert len(set(found)) > 1
    assert len(fused(plain)) < 0.6 * len(plain)
