"""A sampler's circuit with a start in front of it, and a measurement of the energy behind it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.energy import EnergyReadout
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics import Floor, Hamiltonian, Start
from sampler_adapters.physics.bases import measurement_bases
from sampler_adapters.physics.states import mixture
from sampler_adapters.qiskit.protocol import SamplerCircuit

with needs_extra():
    from qiskit import ClassicalRegister
    from qiskit.circuit import ParameterVector

_START, _ENERGY = "start", "energy"
# Qiskit sorts parameters by name, and these must come after those of the steps.
_TURNS = "turns"


class FramedCircuit:
    """A `SamplerCircuit` whose shots begin in a given start, and end in a measurement of the energy.

    Its sets of parameters take the energy's bases in turn, so they come in multiples of `sets_per_group`.

    Args:
        settings: For its manifests, in place of those of the steps.
    """

    def __init__(
        self, steps: SamplerCircuit, start: Start, hamiltonian: Hamiltonian, settings: dict[str, Any] | None = None
    ) -> None:
        self.system_qubits = steps.system_qubits
        self.settings = settings or steps.settings
        self._steps, self._start = steps, start
        self._vector = None if start.state is None else _pure(start, 2**self.system_qubits)
        self._is_random = start.spins is None and start.state is None
        bases = measurement_bases(hamiltonian.terms)
        self.sets_per_group = len(bases)
        self._readout = EnergyReadout.of(_ENERGY, hamiltonian.terms, bases)
        self._angles = np.array([basis.angles(self.system_qubits).ravel() for basis in bases])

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
        turns = ParameterVector(_TURNS, 2 * self.system_qubits)
        for qubit in system:
            circuit.u(turns[2 * qubit], 0, turns[2 * qubit + 1], qubit)
        circuit.add_register(last := ClassicalRegister(self.system_qubits, _ENERGY))
        circuit.measure(system, last)
        return circuit

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], Manifest]:
        """At least one whole group. Steps with no schedule get one set of parameters for each basis."""
        groups = max(schedules // self.sets_per_group, 1)
        values, manifest = self._steps.draw(steps, groups * self.sets_per_group, rng)
        values = self._angles if values is None else np.hstack([values, np.tile(self._angles, (groups, 1))])
        added = dict.fromkeys([_START, _ENERGY] if self._is_random else [_ENERGY], self.system_qubits)
        frame = {"version": 2, "start": self._start.name, "energy": self._readout, "settings": self.settings}
        return values, manifest.model_copy(update=frame | {"registers": manifest.registers | added})


def _pure(start: Start, dimension: int) -> NDArray[np.complex128]:
    assert start.state is not None
    weights, vectors = mixture(start.state, dimension)
    if weights.max() < 1 - 1e-9:
        raise InvalidInputError(
            f"the start {start.name!r} is mixed, so no circuit can prepare it; give hot, cold, bits or a vector",
            field="start",
        )
    return np.asarray(vectors[weights.argmax()])
