"""The one-ancilla protocol in ordinary gates."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bath.gates import Anywhere, RoundGates, Slicing
from sampler_adapters.bath.rounds import checked_slices
from sampler_adapters.bath.schedules import AFTER
from sampler_adapters.bits import BitField, Manifest, Schedule
from sampler_adapters.extras import needs_extra
from sampler_adapters.one_ancilla import Evolution, OneAncilla, one_ancilla_floor, run_settings
from sampler_adapters.physics import System
from sampler_adapters.physics.evolution.dynamics import Floor
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.qiskit.circuits import append_gates, rounds_circuit
from sampler_adapters.qiskit.operators import pauli_operator, system_from

with needs_extra():
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Operator, SparsePauliOp

__all__ = ["OneAncillaCircuit"]


class OneAncillaCircuit:
    """A `SamplerCircuit` whose step is one round. The ancilla is the qubit after the system's.

    It is the system-bath round with one ancilla, which has a gate for every coupling. A round's parameters are Ω, the
    ancilla's first bit, and a weight for each coupling: ±1 for the one drawn, and 0 for the rest.

    Args:
        system: A `System` whose couplings are multiples of Pauli strings, or a `SparsePauliOp` for H, which is coupled
            through every X_i and Z_i.
        slices: The time slices of a round. By default, the fewest that keep a transition's aliases out of the prior.

    Attributes:
        drift: The product formula for H over one slice.
        evolution: The circuit's round in NumPy, with the circuit's slices and its product formula.
    """

    def __init__(self, system: System | SparsePauliOp, protocol: OneAncilla, *, slices: int | None = None) -> None:
        self.system = system if isinstance(system, System) else system_from(system)
        self.protocol = protocol
        hamiltonian = pauli_operator(self.system)
        self.system_qubits: int = hamiltonian.num_qubits
        couplings = [self._coupling(label) for label in range(len(self.system.labels))]
        spectrum = float(np.ptp(np.linalg.eigvalsh(self.system.hamiltonian)))
        self.slices = checked_slices(protocol.fewest_slices(spectrum) if slices is None else slices)
        terms = [Term(letters, tuple(qubits), size.real) for letters, qubits, size in hamiltonian.to_sparse_list()]
        self._gates = RoundGates(
            terms, self.system_qubits, 1, protocol, self.slices, Anywhere(couplings), Slicing.COUPLING_FIRST
        )
        self.drift = self._gates.drift
        append_gates(drift := QuantumCircuit(self.system_qubits), self._gates.drift_gates())
        self.evolution = Evolution(self.system, protocol, slices=self.slices, drift=Operator(drift).data)
        self.settings: dict[str, Any] = run_settings(self.evolution)

    def floor(self) -> Floor | None:
        """The floor of the circuit as built, without noise. None if the system is too large."""
        return one_ancilla_floor(self.evolution)

    def circuit(self, steps: int) -> QuantumCircuit:
        return rounds_circuit(self._gates, steps)

    def draw(self, steps: int, schedules: int, rng: np.random.Generator) -> tuple[NDArray[np.float64], Manifest]:
        check_count("steps", steps)
        check_count("schedules", schedules)
        draws = self.protocol.draw((schedules, steps), len(self.system.labels), rng)
        manifest = Manifest(
            version=1,
            protocol="one_ancilla",
            steps=steps,
            registers={AFTER: steps},
            settings=self.settings,
            after=BitField(name=AFTER),
            schedules=tuple(
                Schedule(frequency=row[0].tolist(), label=row[1].tolist(), before=row[2].tolist())
                for row in zip(draws.frequency, draws.label, draws.before, strict=True)
            ),
        )
        return self._gates.values(draws), manifest

    def _coupling(self, label: int) -> Term:
        terms = pauli_operator(self.system.couplings[label]).to_sparse_list()
        if len(terms) != 1 or abs(terms[0][2].imag) > 1e-10 * abs(terms[0][2]):
            raise InvalidInputError(
                f"coupling {self.system.labels[label]} is not a real multiple of one Pauli string, as the circuit "
                "needs; the NumPy simulation takes any coupling",
                field="couplings",
            )
        paulis, qubits, size = terms[0]
        return Term(paulis, tuple(qubits), size.real * math.sqrt(len(self.system.labels)))
