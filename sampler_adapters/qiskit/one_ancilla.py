"""The one-ancilla protocol in ordinary gates."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits import BitField, Manifest, Schedule
from sampler_adapters.extras import needs_extra
from sampler_adapters.one_ancilla import Evolution, OneAncilla, one_ancilla_floor, run_settings
from sampler_adapters.one_ancilla.evolution import checked_slices
from sampler_adapters.physics import System
from sampler_adapters.physics.checks import check_count
from sampler_adapters.physics.floor import Floor
from sampler_adapters.qiskit.operators import pauli_operator, system_from

with needs_extra():
    from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
    from qiskit.circuit import ParameterVector
    from qiskit.quantum_info import Operator, SparsePauliOp

__all__ = ["OneAncillaCircuit"]

_REGISTER = "after"
_NATIVE_ROTATIONS = {"X", "Y", "Z", "XX", "YY", "ZZ", "ZX"}


class OneAncillaCircuit:
    """A `SamplerCircuit` whose step is one round. The ancilla is the qubit after the system's.

    A round's parameters are Ω, the ancilla's first bit, and a weight for each coupling: ±1 for the one drawn, and 0 for
    the rest. Each slice applies the couplings, then a second-order product formula for H, then the ancilla's phase.

    Args:
        system: A `System` whose couplings are multiples of Pauli strings, or a `SparsePauliOp` for H, which is coupled
            through every X_i and Z_i.
        slices: Of a round. By default, the fewest that keep a transition's aliases out of the prior.

    Attributes:
        evolution: The same round in NumPy, with the circuit's slices and its product formula.
    """

    def __init__(self, system: System | SparsePauliOp, protocol: OneAncilla, *, slices: int | None = None) -> None:
        self.system = system if isinstance(system, System) else system_from(system)
        self.protocol = protocol
        hamiltonian = pauli_operator(self.system)
        self.system_qubits: int = hamiltonian.num_qubits
        self._couplings = [self._coupling(label) for label in range(len(self.system.labels))]
        self.slices = checked_slices(self._fewest_slices() if slices is None else slices)
        self._drift = _product_formula(hamiltonian, protocol.duration / self.slices)
        self.evolution = Evolution(self.system, protocol, slices=self.slices, drift=Operator(self._drift).data)
        self.settings: dict[str, Any] = run_settings(self.evolution)

    def floor(self) -> Floor | None:
        """That of the circuit as built, without noise. None if the system is too large."""
        return one_ancilla_floor(self.evolution)

    def circuit(self, steps: int) -> QuantumCircuit:
        check_count("steps", steps)
        ancilla, width = self.system_qubits, 2 + len(self._couplings)
        circuit = QuantumCircuit(
            QuantumRegister(ancilla, "system"), QuantumRegister(1, "bath"), ClassicalRegister(steps, _REGISTER)
        )
        schedule, pulse = ParameterVector("schedule", steps * width), self.protocol.pulse(self.slices).tolist()
        for step in range(steps):
            frequency, before, *weights = schedule[step * width : (step + 1) * width]
            turn = frequency * (-self.protocol.duration / self.slices)
            circuit.rx(math.pi * before, ancilla)
            for area in pulse:
                for (paulis, qubits, size), weight in zip(self._couplings, weights, strict=True):
                    _rotate(circuit, paulis + "X", [*qubits, ancilla], 2 * area * size * weight)
                circuit.compose(self._drift, range(ancilla), inplace=True, copy=False)
                circuit.rz(turn, ancilla)
            circuit.measure(ancilla, step)
            circuit.reset(ancilla)
        return circuit

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], Manifest]:
        check_count("steps", steps)
        check_count("schedules", schedules)
        frequency, label, sign, before = self.protocol.draw((schedules, steps), len(self._couplings), rng)
        weights = sign[..., None] * np.eye(len(self._couplings))[label]
        manifest = Manifest(
            version=1,
            protocol="one_ancilla",
            steps=steps,
            registers={_REGISTER: steps},
            settings=self.settings,
            after=BitField(name=_REGISTER),
            schedules=tuple(
                Schedule(frequency=row[0].tolist(), label=row[1].tolist(), before=row[2].tolist())
                for row in zip(frequency, label, before, strict=True)
            ),
        )
        return np.dstack([frequency, before, weights]).reshape(schedules, -1), manifest

    def _coupling(self, label: int) -> tuple[str, list[int], float]:
        terms = pauli_operator(self.system.couplings[label]).to_sparse_list()
        if len(terms) != 1 or abs(terms[0][2].imag) > 1e-10 * abs(terms[0][2]):
            raise InvalidInputError(
                f"coupling {self.system.labels[label]} is not a real multiple of one Pauli string, as the circuit "
                "needs; the NumPy simulation takes any coupling",
                field="couplings",
            )
        paulis, qubits, size = terms[0]
        return paulis, qubits, size.real * math.sqrt(len(self.system.labels))

    def _fewest_slices(self) -> int:
        """Slices of length dt also drive a transition ν at ν ± 2π / dt, and the third moment weighs that heavily."""
        protocol, spectrum = self.protocol, float(np.ptp(np.linalg.eigvalsh(self.system.hamiltonian)))
        reach = spectrum - protocol.prior_center + 5 * math.hypot(protocol.rate_width, 0.5 / protocol.envelope_width)
        return math.ceil(protocol.duration * reach / (2 * math.pi))


def _product_formula(hamiltonian: SparsePauliOp, time: float) -> QuantumCircuit:
    """exp(-iHt) to second order. The widest terms are innermost, where those that commute are applied only once."""
    terms = sorted((term for term in hamiltonian.to_sparse_list() if term[0]), key=lambda term: len(term[0]))
    paulis = SparsePauliOp.from_sparse_list(terms, hamiltonian.num_qubits).paulis
    inner = len(terms)
    while inner and paulis[inner - 1 :].commutes(paulis[inner - 1]).all():
        inner -= 1
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    for part, share in ((terms[:inner], 0.5), (terms[inner:], 1.0), (terms[:inner][::-1], 0.5)):
        for letters, qubits, coefficient in part:
            _rotate(circuit, letters, qubits, 2 * share * time * coefficient.real)
    return circuit


def _rotate(circuit: QuantumCircuit, paulis: str, qubits: list[int], angle: Any) -> None:
    """exp(-i angle P / 2), where P has `paulis[k]` on `qubits[k]`."""
    if paulis in _NATIVE_ROTATIONS:
        getattr(circuit, f"r{paulis.lower()}")(angle, *qubits)
        return
    parity = QuantumCircuit(circuit.num_qubits)
    for pauli, qubit in zip(paulis, qubits, strict=True):
        if pauli == "X":
            parity.h(qubit)
        elif pauli == "Y":
            parity.sx(qubit)
    for control, target in pairwise(qubits):
        parity.cx(control, target)
    circuit.compose(parity, inplace=True)
    circuit.rz(angle, qubits[-1])
    circuit.compose(parity.inverse(), inplace=True)
