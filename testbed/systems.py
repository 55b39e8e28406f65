"""Samplers that are stuck, and samplers that are not, and a way to run one against a bare rule."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ellipk

from examples.classical_ising import ClassicalIsing
from monitor_service import EnsembleRule, Status
from sampler_adapters import Hamiltonian, OneAncillaSampler, Sampler, Simulator, follow_advice
from sampler_adapters.physics import System, mixed_field_ising, xxz
from sampler_adapters.planning import plan


def settle(sampler: Sampler, seed: int, **settings: Any) -> Status:
    """As `run_sampler`, with no server."""
    planned = plan(sampler, **settings)
    rule = EnsembleRule(planned.config)
    limits = {"least_shots": sampler.least_shots, "most_steps": sampler.most_steps}
    for batch in follow_advice(planned.shots(sampler), rule, seed=seed, **limits):
        rule.add(batch)
    return rule.status


def simulator(hamiltonian: Hamiltonian, letters: str, beta: float, **options: Any) -> Simulator:
    """Coupled through these Paulis on every qubit, scaled so that ΣA†A = 1."""
    places = [(letter, qubit) for qubit in range(hamiltonian.width) for letter in letters]
    size = len(places) ** -0.5
    couplings = [Hamiltonian([(letter, [qubit], size)], hamiltonian.width).matrix for letter, qubit in places]
    system = System(hamiltonian.matrix, np.array(couplings), [f"{letter}{qubit}" for letter, qubit in places])
    return Simulator(system, beta=beta, **{"sigma_e": 0.5} | options)


def chain(qubits: int, **sizes: float) -> Hamiltonian:
    """An open chain with these terms on every site or bond."""
    terms = [
        (name, range(i, i + len(name)), size) for name, size in sizes.items() for i in range(qubits + 1 - len(name))
    ]
    return Hamiltonian(terms, qubits)


def all_pairs(qubits: int, bond: float, field: float, tilt: float) -> Hamiltonian:
    return mixed_field_ising(
        qubits, combinations(range(qubits), 2), coupling=bond, field=field, longitudinal_field=tilt
    )


def lattice(side: int, beta: float, tilt: float = 0.0, **options: float) -> ClassicalIsing:
    model = mixed_field_ising(side * side, "torus", coupling=-1, field=0, longitudinal_field=-tilt)
    return ClassicalIsing(model, beta=beta, **options)


def onsager_energy(beta: float) -> float:
    """For each site of the infinite square lattice with -ZZ bonds."""
    modulus = 2 * np.sinh(2 * beta) / np.cosh(2 * beta) ** 2
    return -(1 + 2 / np.pi * (2 * np.tanh(2 * beta) ** 2 - 1) * ellipk(modulus**2)) / np.tanh(2 * beta)


def _with_spectator() -> Simulator:
    whole = simulator(chain(3, ZZ=-1, Z=-1), "XZ", 1).hamiltonian.system
    return Simulator(System(whole.hamiltonian, whole.couplings[:4], whole.labels[:4]), beta=1, sigma_e=0.5)


Case = Callable[[], Sampler]

#: Each has a barrier or a conserved quantity. The first three are the usual examples.
TRAPPED: dict[str, Case] = {
    "False vacuum, 5 qubits": lambda: simulator(all_pairs(5, -0.8, -0.3, -0.2), "XZ", 2),
    "Magnetisation conserved, 4 qubits": lambda: simulator(xxz(4, "chain"), "Z", 1),
    "The same, by its ledger": lambda: simulator(xxz(4, "chain"), "Z", 1, ledger=True),
    "Parity conserved, 4 qubits": lambda: simulator(chain(4, XX=-1, Z=-1.5), "Z", 1),
    "Parity conserved, 3 qubits, Davies limit": lambda: simulator(chain(3, XX=-1, Z=-1.5), "Z", 1, sigma_e=0),
    "Parity conserved, 2 qubits, Gaussian rate": lambda: simulator(
        chain(2, XX=-0.6, Z=-0.7), "Z", 1, rate="gaussian", rate_width=1.5
    ),
    "Magnetisation conserved, 3 qubits": lambda: simulator(xxz(3, "chain"), "Z", 0.7),
    "Magnetisation conserved, Heisenberg ring of 4": lambda: simulator(xxz(4, coupling=0.5, anisotropy=1), "Z", 1),
    "One qubit with no coupling": _with_spectator,
    "False vacuum, 4 qubits": lambda: simulator(all_pairs(4, -1.0, -0.2, -0.4), "XZ", 1.5),
    "Classical false vacuum, 12 spins, all pairs": lambda: ClassicalIsing(all_pairs(12, -0.2, 0, -0.2), beta=1),
}
#: Each forgets its start, some slowly, and some in a state that is not the Gibbs state.
HEALTHY: dict[str, Case] = {
    "Transverse-field chain of 4": lambda: simulator(chain(4, XX=-1, Z=-1.5), "XZ", 1),
    "XXZ chain of 4": lambda: simulator(xxz(4, "chain"), "XZ", 1),
    "Mixed-field ring of 3": lambda: simulator(mixed_field_ising(3), "XZ", 1),
    "The same, Glauber-like rate": lambda: simulator(mixed_field_ising(3), "XZ", 1, rate="glauber"),
    "The same, Davies limit": lambda: simulator(mixed_field_ising(3), "XZ", 1, sigma_e=0),
    "Cold: mixed-field chain of 3, β = 3": lambda: simulator(mixed_field_ising(3, "chain"), "XZ", 3, delta=0.001),
    "Slow: 3 qubits, all pairs, a low barrier": lambda: simulator(all_pairs(3, -0.8, -0.3, -0.3), "XZ", 1),
    "The ring of 3, by its ledger": lambda: simulator(mixed_field_ising(3), "XZ", 1, ledger=True, delta=0.001),
    "Lattice of 6 × 6, β = 0.3": lambda: lattice(6, 0.3),
    "Slow: lattice of 4 × 4, β = 0.4, in a field": lambda: lattice(4, 0.4, 0.3),
    "Noisy: lattice of 4 × 4, 3% unrecorded flips": lambda: lattice(4, 0.35, noise=0.03),
    "Noisy: lattice of 4 × 4, 10% unrecorded flips": lambda: lattice(4, 0.35, noise=0.1),
    "Strong pulse: one ancilla, 2 qubits": lambda: OneAncillaSampler(
        mixed_field_ising(2), beta=1, envelope_width=1, strength=0.6, cutoff=3
    ),
}
#: Traps that a hot and a cold start do not expose.
MISSED: dict[str, Case] = {
    "Two wells of one energy: 12 spins, all pairs, no field": lambda: ClassicalIsing(all_pairs(12, -0.2, 0, 0), beta=1),
    "Sectors of like energy: parity conserved, 4 qubits, weak field": lambda: simulator(
        chain(4, XX=-1, Z=-0.3), "Z", 1
    ),
    "One start frozen, at the other's energy: XXZ chain of 3 in a field": lambda: simulator(
        xxz(3, "chain", longitudinal_field=1.0), "Z", 0.7
    ),
}
