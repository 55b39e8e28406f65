"""The paper's weak-measurement sampler as a Qiskit circuit."""

import math
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.bits import BitField, Condition, Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.evolution.dynamics import Floor
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.qiskit.block_encoding import BlockEncoding
from sampler_adapters.qiskit.operators import hermitian_terms, system_from
from sampler_adapters.weak_measurement import DELTA, REGISTER_QUBITS, FrequencyRegister, WeakStep

with needs_extra():
    from qiskit import ClassicalRegister, QuantumCircuit
    from qiskit.quantum_info import SparsePauliOp

__all__ = ["WeakMeasurementCircuit"]

# The evolutions and B are dense unitaries, and each costs a device about 4^n / 2 two-qubit gates.
MAX_SYSTEM_QUBITS = 7


def check_system_qubits(qubits: int) -> None:
    if qubits > MAX_SYSTEM_QUBITS:
        raise InvalidInputError(
            f"hamiltonian has {qubits} qubits; this circuit's limit is {MAX_SYSTEM_QUBITS}", field="hamiltonian"
        )


class WeakMeasurementCircuit:
    """A `SamplerCircuit`. A step is U, the weak measurement, U† unless that found a transition, and exp(-iδB).

    Args:
        hamiltonian: H. It is coupled through X_i / √(2n) and Z_i / √(2n).
        beta: The inverse temperature.
        sigma_e: The width σ_E of the frequency filter.
        delta: The Lindblad time δ of a step. Events come in proportion to it, and so does the bias.
        register_qubits: The size of the frequency register.

    Attributes:
        step: The same step as Kraus operators.
    """

    def __init__(
        self,
        hamiltonian: SparsePauliOp,
        *,
        beta: float,
        sigma_e: float = 1.0,
        delta: float = DELTA,
        register_qubits: int = REGISTER_QUBITS,
    ) -> None:
        self.system_qubits: int = hermitian_terms(hamiltonian).num_qubits
        check_system_qubits(self.system_qubits)
        register = FrequencyRegister(register_qubits, beta=beta, sigma_e=sigma_e)
        self.step = step = WeakStep(system_from(hamiltonian), register, delta=delta)
        encoding = BlockEncoding(step)
        wires = encoding.wires
        self._readout = {"omega": wires.frequency, "label": wires.label, "flags": [wires.flag, wires.rate]}

        self._gates = gates = QuantumCircuit(wires.flag + 1)
        encoding.apply(gates)
        gates.cry(2 * math.asin(math.sqrt(delta)), wires.rate, wires.flag, ctrl_state=0)
        gates.x(wires.flag)
        encoding.undo_if(gates, wires.flag)
        gates.x(wires.flag)
        # On the system alone, so it may come before the ancillas are measured.
        gates.unitary(step.eigenvectors @ step.coherent_step @ step.eigenvectors.conj().T, wires.system)

    @property
    def settings(self) -> dict[str, Any]:
        register = self.step.register
        return {
            "beta": register.beta,
            "sigma_e": register.sigma_e,
            "labels": list(self.step.system.labels),
            "rate": "metropolis",
            "no_exchange_variance": register.no_exchange_variance,
        }

    def floor(self) -> Floor | None:
        """Of the circuit as built, on a backend without noise. None beyond 5 qubits."""
        return self.step.floor()

    def circuit(self, steps: int) -> QuantumCircuit:
        """The system is the first qubits, and is not prepared. The metadata holds the manifest."""
        manifest = self.manifest(steps)
        circuit = self._gates.copy_empty_like(name="weak_measurement")
        circuit.metadata = manifest.metadata
        circuit.add_register(*(ClassicalRegister(size, name) for name, size in manifest.registers.items()))
        for step in range(steps):
            circuit.compose(self._gates, inplace=True)
            for register, qubits in zip(circuit.cregs, self._readout.values(), strict=True):
                circuit.measure(list(qubits), register[step * len(qubits) : (step + 1) * len(qubits)])
                circuit.reset(list(qubits))
        return circuit

    def manifest(self, steps: int) -> Manifest:
        check_count("steps", steps)
        fields = {name: BitField(name=name, width=len(qubits)) for name, qubits in self._readout.items()}
        return Manifest(
            version=1,
            protocol="weak_measurement",
            steps=steps,
            registers={name: steps * field.width for name, field in fields.items()},
            settings=self.settings,
            # q' = 1 and q = 0. Only noise gives q' = 1 with q = 1.
            accept=(Condition(field=fields["flags"], equals=0b01),),
            frequency=fields["omega"],
            grid=tuple(self.step.register.omega.tolist()),
            label=fields["label"],
        )

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[None, Manifest]:
        """All of this circuit's randomness is quantum, so there is nothing to draw."""
        return None, self.manifest(steps)
