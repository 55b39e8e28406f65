"""A sampler's circuit with a start in front of it, and a measurement of the energy behind it."""

from typing import Any

import numpy as np

from sampler_adapters.bits import Manifest
from sampler_adapters.bits.frame import ENERGY, START, Frame
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Floor, Hamiltonian, Start
from sampler_adapters.physics.numerics import Values
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import ClassicalRegister
    from qiskit.circuit import ParameterVector

# Qiskit sorts parameters by name, and these must come after those of the steps.
_TURNS = "turns"


class FramedCircuit:
    """A `SamplerCircuit` in a `Frame`, whose arguments it takes."""

    def __init__(self, steps: SamplerCircuit, start: Start, hamiltonian: Hamiltonian) -> None:
        self.system_qubits, self.settings = steps.system_qubits, steps.settings
        self.layout = getattr(steps, "layout", None)
        self.frame = Frame(start, hamiltonian)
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
