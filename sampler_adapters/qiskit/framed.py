"""A sampler's circuit with a start in front of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Floor, Start
from sampler_adapters.physics.states import mixture
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import ClassicalRegister

_START = "start"


class FramedCircuit:
    """A `SamplerCircuit` whose shots begin in a given start."""

    def __init__(self, steps: SamplerCircuit, start: Start) -> None:
        self.system_qubits = steps.system_qubits
        self.settings = steps.settings
        self._steps, self._start = steps, start
        self._vector = None if start.state is None else _pure(start, 2**self.system_qubits)
        self._is_random = start.spins is None and start.state is None

    def floor(self) -> Floor | None:
        return self._steps.floor()

    def circuit(self, steps: int) -> Any:
        body, system = self._steps.circuit(steps), range(self.system_qubits)
        circuit = body.copy_empty_like()
        if self._is_random:
            # A measurement of |+⟩ draws a basis state, whose average is that of Haar-random states too.
            circuit.add_register(drawn := ClassicalRegister(self.system_qubits, _START))
            circuit.h(system)
            circuit.measure(system, drawn)
        elif self._vector is not None:
            circuit.prepare_state(self._vector, system)
        else:
            for qubit, (polar, azimuth) in enumerate(self._start.angles.tolist()):
                circuit.u(polar, azimuth, 0, qubit)
        circuit.compose(body, inplace=True, copy=False)
        return circuit

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[NDArray[np.float64] | None, Manifest]:
        values, manifest = self._steps.draw(steps, schedules, rng)
        registers = manifest.registers | ({_START: self.system_qubits} if self._is_random else {})
        return values, manifest.model_copy(update={"registers": registers})


def _pure(start: Start, dimension: int) -> NDArray[np.complex128]:
    assert start.state is not None
    weights, vectors = mixture(start.state, dimension)
    if weights.max() < 1 - 1e-9:
        raise InvalidInputError(
            f"the start {start.name!r} is mixed, so no circuit can prepare it; give hot, cold, bits or a vector",
            field="start",
        )
    return np.asarray(vectors[weights.argmax()])
