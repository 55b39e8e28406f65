"""Qiskit circuits from vendor-neutral parts: system-bath rounds, and the start and energy readout around any steps."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from sampler_adapters.bath.gates import Angle, Paths, QuantumGate, RoundGates, elementary, routed
from sampler_adapters.bath.schedules import AFTER, BathDesign
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.frame import ENERGY, START, CircuitFrame
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Floor, Hamiltonian, Start
from sampler_adapters.physics.numerics import Values, check_count
from sampler_adapters.physics.observables import Observables
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
    from qiskit.circuit import ParameterVector


_NATIVE_ROTATIONS = frozenset({"X", "Y", "Z", "XX", "YY", "ZZ", "ZX"})


class BathCircuit:
    """A `SamplerCircuit` whose step is a round.

    Args:
        layout: The backend's qubit for each wire: the spins, the ancillas, and any that only carry gates.
        paths: The routes of the two-qubit gates, on a backend whose qubits are not all neighbours.
        avoid: The backend's qubits that no other gate may be routed through.
    """

    def __init__(
        self,
        design: BathDesign,
        layout: Sequence[int] | None = None,
        paths: Paths | None = None,
        avoid: Collection[int] = (),
    ) -> None:
        self.system_qubits, self.settings, self.layout, self.avoid = design.spins, design.settings, layout, avoid
        self._design, self._paths = design, paths

    def floor(self) -> None:
        return None

    def circuit(self, steps: int) -> QuantumCircuit:
        return rounds_circuit(self._design.gates, steps, len(self.layout or ()), self._paths)

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[Values, Manifest]:
        return self._design.draw(steps, schedules, rng)


def rounds_circuit(round_gates: RoundGates, steps: int, wires: int = 0, paths: Paths | None = None) -> QuantumCircuit:
    check_count("steps", steps)
    ancillas, width = list(round_gates.ancillas), round_gates.parameters
    registers = [QuantumRegister(round_gates.spins, "system"), QuantumRegister(len(ancillas), "bath")]
    if wires > ancillas[-1] + 1:
        registers.append(QuantumRegister(wires - ancillas[-1] - 1, "bridge"))
    circuit = QuantumCircuit(*registers, ClassicalRegister(steps * len(ancillas), AFTER))
    gates = list(round_gates if paths is None else routed(round_gates, paths))
    schedule = ParameterVector("schedule", steps * width)
    for step in range(steps):
        append_gates(circuit, gates, schedule[step * width : (step + 1) * width])
        circuit.measure(ancillas, range(step * len(ancillas), (step + 1) * len(ancillas)))
        circuit.reset(ancillas)
    return circuit


def append_gates(circuit: QuantumCircuit, gates: Iterable[QuantumGate], parameters: Sequence[Any] = ()) -> None:
    def value(angle: Angle) -> Any:
        if angle.parameter is None:
            return angle.scale
        return parameters[angle.parameter] if angle.scale == 1 else angle.scale * parameters[angle.parameter]

    for whole in gates:
        for name, wires, angles in elementary(whole, _NATIVE_ROTATIONS):
            getattr(circuit, f"r{name.lower()}" if name.isupper() else name)(*map(value, angles), *wires)


class PlacedCircuit:
    """A `SamplerCircuit` with a device's qubit for each wire, and the qubits that its routing must avoid."""

    def __init__(self, steps: SamplerCircuit, layout: Sequence[int], avoid: Collection[int]) -> None:
        self.system_qubits, self.settings, self.layout, self.avoid = steps.system_qubits, steps.settings, layout, avoid
        self._steps = steps

    def floor(self) -> Floor | None:
        return self._steps.floor()

    def circuit(self, steps: int) -> Any:
        return self._steps.circuit(steps)

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[Values | None, Manifest]:
        return self._steps.draw(steps, schedules, rng)


# Qiskit sorts parameters by name, and these must come after those of the steps.
_TURNS = "turns"


class FramedCircuit:
    """A `SamplerCircuit` with a start in front of it, and a measurement of the energy and observables behind it."""

    def __init__(
        self, steps: SamplerCircuit, start: Start, hamiltonian: Hamiltonian, observables: Observables | None = None
    ) -> None:
        self.system_qubits, self.settings = steps.system_qubits, steps.settings
        self.layout, self.avoid = getattr(steps, "layout", None), getattr(steps, "avoid", ())
        self.frame = CircuitFrame(start, hamiltonian, observables)
        self._steps = steps

    def floor(self) -> Floor | None:
        return self._steps.floor()

    def circuit(self, steps: int) -> Any:
        body, system, frame = self._steps.circuit(steps), range(self.system_qubits), self.frame
        circuit = body.copy_empty_like()
        if frame.is_random:
            circuit.add_register(drawn := ClassicalRegister(self.system_qubits, START))
            circuit.h(system)
            circuit.measure(system, drawn)
        elif frame.vector is not None:
            circuit.prepare_state(frame.vector, system)
        else:
            for qubit, (polar, azimuth) in enumerate(frame.start.angles.tolist()):
                circuit.u(polar, azimuth, 0, qubit)
        circuit.compose(body, inplace=True, copy=False)
        turns = ParameterVector(_TURNS, 2 * self.system_qubits)
        for qubit in system:
            circuit.u(turns[2 * qubit], 0, turns[2 * qubit + 1], qubit)
        circuit.add_register(last := ClassicalRegister(self.system_qubits, ENERGY))
        circuit.measure(system, last)
        return circuit

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[Values, Manifest]:
        return self.frame.draw(self._steps.draw, steps, schedules, rng)
