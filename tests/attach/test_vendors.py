"""The manual's recipes for other vendors, on their own simulators."""

import re
from pathlib import Path

import numpy as np
import pytest

from sampler_adapters.bits import Manifest, decode_bits

# A step measures one bit into accept, and two into omega. In the first step omega is 1, and in the second 2 if a coin
# says so. So a wrong order of bits, of steps or of registers gives other events.
MANIFEST = Manifest.parse(
    {
        "version": 1,
        "protocol": "weak_measurement",
        "steps": 2,
        "registers": [["accept", 2], ["omega", 4]],
        "settings": {"beta": 1, "sigma_e": 1},
        "accept": [{"field": {"name": "accept"}, "equals": 1}],
        "frequency": {"name": "omega", "width": 2},
        "grid": [-2, -1, 0, 1],
    }
)
SHOTS = 400


def follow_recipe(vendor, **names):
    page = (Path(__file__).parents[2] / "docs/guides/attaching.md").read_text()
    recipe = re.search(rf"^\| {vendor} \| `(.*?)`", page, re.M)[1]
    groups = eval(recipe, {"decode_bits": decode_bits, "manifest": MANIFEST, "np": np} | names)
    assert set(zip(groups.step.tolist(), groups.omega.tolist(), strict=True)) == {(1, -1), (2, 0)}
    assert (len(groups), (groups.step == 1).sum()) == (SHOTS, SHOTS)
    # Even where the vendor sorts its shots, the first half is a fair sample.
    assert 0.3 < (groups.size[: SHOTS // 2] == 2).mean() < 0.7


def test_pytket():
    from pytket import Circuit
    from pytket.extensions.qiskit import AerBackend

    circuit = Circuit(3)
    accept, omega = circuit.add_c_register("accept", 2), circuit.add_c_register("omega", 4)
    for step in range(2):
        (circuit.H if step else circuit.X)(0).X(1 + step)
        for qubit, bit in zip(circuit.qubits, (accept[step], omega[2 * step], omega[2 * step + 1]), strict=True):
            circuit.Measure(qubit, bit).Reset(qubit)
    backend = AerBackend()
    result = backend.run_circuit(backend.get_compiled_circuit(circuit, 0), n_shots=SHOTS, seed=1)
    follow_recipe("pytket", result=result, circuit=circuit)


def test_braket():
    from braket.devices import LocalSimulator
    from braket.ir.openqasm import Program

    lines = ["OPENQASM 3;", "qubit[3] q;", "bit[6] c;"]
    for step in range(2):
        lines += [f"{'h' if step else 'x'} q[0];", f"x q[{1 + step}];"]
        for qubit, bit in enumerate((step, 2 + 2 * step, 3 + 2 * step)):
            lines += [f"c[{bit}] = measure q[{qubit}];", f"reset q[{qubit}];"]
    follow_recipe(
        "Braket", result=LocalSimulator("braket_sv").run(Program(source="\n".join(lines)), shots=SHOTS).result()
    )


@pytest.mark.parametrize("simulator", ["cirq", "qsim"])
def test_cirq(simulator):
    import cirq
    import qsimcirq

    flag, *register = cirq.LineQubit.range(3)
    circuit = cirq.Circuit()
    for step in range(2):
        circuit += [(cirq.H if step else cirq.X)(flag), cirq.X(register[step])]
        circuit += [
            cirq.measure(flag, key="accept"),
            cirq.measure(*register, key="omega"),
            cirq.reset_each(flag, *register),
        ]
    sampler = cirq.Simulator(seed=1) if simulator == "cirq" else qsimcirq.QSimSimulator(seed=1)
    follow_recipe("Cirq", result=sampler.run(circuit, repetitions=SHOTS))
