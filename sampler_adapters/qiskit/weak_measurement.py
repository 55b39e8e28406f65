"""The paper's weak-measurement sampler as a Qiskit circuit, built on the block encoding U of the filtered jumps.

Multiplexers, diagonals and small unitaries are single operations on Aer, and the transpiler expands them for a device.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits import BitField, Condition, Manifest
from sampler_adapters.extras import needs_extra
from sampler_adapters.physics.evolution.dynamics import Floor
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.qiskit.operators import hermitian_terms, system_from
from sampler_adapters.weak_measurement import DELTA, REGISTER_QUBITS, FrequencyRegister, WeakStep

with needs_extra():
    from qiskit import ClassicalRegister, QuantumCircuit
    from qiskit.circuit.library import DiagonalGate, UCGate
    from qiskit.quantum_info import SparsePauliOp

__all__ = ["WeakMeasurementCircuit"]


_JUMPS = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]]])
# A diagonal on k qubits costs a device 2^k gates, and Aer pays by the gate. Three time bits at once suit both.
_TIME_BITS_PER_GATE = 3


class Wires(NamedTuple):
    """The qubits of the paper's registers S, E, A, q and q', lowest bit first."""

    system: range
    time: range
    label: range
    rate: int
    flag: int

    @classmethod
    def of(cls, step: WeakStep) -> "Wires":
        time = step.system.dimension.bit_length() - 1
        label = time + step.register.qubits
        rate = label + (len(step.system.labels) - 1).bit_length()
        return cls(range(time), range(time, label), range(label, rate), rate, rate + 1)

    @property
    def frequency(self) -> range:
        """The Fourier transform reverses the bits, and reading them in that order saves its swaps."""
        return self.time[::-1]


class Multiplexer(NamedTuple):
    """A one-qubit matrix for each value of the controls."""

    matrices: NDArray[Any]
    target: int
    controls: Sequence[int]

    def undone_if(self, control: int) -> "Multiplexer":
        idle = np.broadcast_to(np.eye(2), self.matrices.shape)
        return Multiplexer(np.concatenate([idle, self.matrices.conj().mT]), self.target, [*self.controls, control])

    def add_to(self, circuit: QuantumCircuit) -> None:
        matrices = list(self.matrices.astype(complex))
        if self.controls:
            # Simplifying drops controls from the matrices and not from the qubits, which Aer would misread.
            circuit.append(UCGate(matrices, mux_simp=False), [self.target, *self.controls])
        else:
            circuit.unitary(matrices[0], [self.target])


class BlockEncoding:
    """U|0⟩|ψ⟩ = Σ √γ(ω) |a, ω⟩ Â_a(ω)|ψ⟩ where the rate qubit is 0, up to a phase for each ω.

    The couplings are X0, Z0, X1, ..., in that order.
    """

    def __init__(self, step: WeakStep) -> None:
        self.wires = wires = Wires.of(step)
        self._step = step
        labels = np.arange(2 ** len(wires.label))
        self._preparation = [
            *_prepare(step.register.window**2, wires.time),
            *_prepare((labels < len(step.system.labels)).astype(float), wires.label),
        ]
        self._jumps = [
            Multiplexer(np.where(labels[:, None, None] // 2 == i, _JUMPS[labels % 2], np.eye(2)), i, wires.label)
            for i in wires.system
        ]
        self._rate = Multiplexer(_rotations(np.arccos(np.sqrt(step.register.rates))), wires.rate, wires.frequency)

    def apply(self, circuit: QuantumCircuit) -> None:
        for gate in self._preparation:
            gate.add_to(circuit)
        self._evolve(circuit, -1)
        for gate in self._jumps:
            gate.add_to(circuit)
        self._evolve(circuit, +1, shift=self._step.register.omega[0])
        time = self.wires.time
        for high in reversed(range(len(time))):
            circuit.h(time[high])
            for low in range(high):
                circuit.cp(-math.pi / 2 ** (high - low), time[low], time[high])
        self._rate.add_to(circuit)

    def undo_if(self, circuit: QuantumCircuit, control: int) -> None:
        """U† where the control is 1. Where it is 0, only a phase for each ω."""
        self._rate.undone_if(control).add_to(circuit)
        time = self.wires.time
        for high in range(len(time)):
            for low in range(high):
                circuit.mcp(math.pi / 2 ** (high - low), [control, time[low]], time[high])
            circuit.cu(math.pi / 2, 0, math.pi, 0, control, time[high])
        # The evolutions need no control: with no jump between them they cancel.
        self._evolve(circuit, -1, shift=self._step.register.omega[0])
        for gate in self._jumps:
            gate.undone_if(control).add_to(circuit)
        self._evolve(circuit, +1)
        for gate in reversed(self._preparation):
            gate.undone_if(control).add_to(circuit)

    def _evolve(self, circuit: QuantumCircuit, sign: int, shift: float = 0.0) -> None:
        """exp(±it(H - shift)), exact through H's eigenbasis. The shift moves the Fourier transform's grid."""
        step, wires = self._step, self.wires
        times = step.register.times
        circuit.unitary(step.eigenvectors.conj().T, wires.system)
        for first in range(0, len(wires.time), _TIME_BITS_PER_GATE):
            bits = wires.time[first : first + _TIME_BITS_PER_GATE]
            part = times[np.arange(2 ** len(bits)) << first] - (times[0] if first else 0)
            phases = np.exp(sign * 1j * np.outer(part, step.energies - shift))
            circuit.append(DiagonalGate(phases.ravel().tolist()), [*wires.system, *bits])
        circuit.unitary(step.eigenvectors, wires.system)


def _prepare(weights: NDArray[np.float64], qubits: range) -> list[Multiplexer]:
    """From |0⟩ to amplitudes in proportion to √weights. Each bit is split given the higher ones."""
    gates = []
    for bit in reversed(range(len(qubits))):
        zero, one = np.sqrt(weights.reshape(-1, 2, 2**bit).sum(axis=2)).T
        angles = np.arctan2(one, zero)
        alike = (angles == angles[0]).all()
        gates.append(
            Multiplexer(_rotations(angles[:1] if alike else angles), qubits[bit], [] if alike else qubits[bit + 1 :])
        )
    return gates


def _rotations(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)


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
        step: The circuit's step as Kraus operators.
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
        """The floor of the circuit as built, on a backend without noise. None beyond 5 qubits."""
        return self.step.floor()

    def circuit(self, steps: int) -> QuantumCircuit:
        """The system is the first qubits, and is not prepared. The metadata holds the manifest."""
        manifest = self.manifest(steps)
        circuit = self._gates.copy_empty_like(name="weak_measurement")
        circuit.metadata = manifest.metadata
        circuit.add_register(*(ClassicalRegister(size, name) for name, size in manifest.registers.items()))
        for step in range(steps):
            circuit.compose(self._gates, inplace=True, copy=False)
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
