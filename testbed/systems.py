"""Samplers that are stuck, and samplers that are not, and a way to run one against a bare rule."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ellipk

from examples.classical_ising import ClassicalIsing
from monitor_service import EnsembleRule, Status
from sampler_adapters import Hamiltonian, Sampler, Simulator, follow_advice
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
    return Simulator(coupled(hamiltonian, evenly(letters, hamiltonian.width)), beta=beta, **{"sigma_e": 0.5} | options)


def evenly(letters: str, qubits: int, strength: float = 1.0) -> dict[str, float]:
    """The strengths that `coupled` takes, for these Paulis on every qubit."""
    return {f"{letter}{qubit}": strength for qubit in range(qubits) for letter in letters}


def coupled(hamiltonian: Hamiltonian, strengths: dict[str, float]) -> System:
    """Coupled through one-qubit Paulis, as in {"X0": 1, "Z2": 0.1}, scaled so that ΣA†A = 1."""
    scale = sum(strength**2 for strength in strengths.values()) ** -0.5
    couplings = [
        Hamiltonian([(label[0], [int(label[1:])], strength * scale)], hamiltonian.width).matrix
        for label, strength in strengths.items()
    ]
    return System(hamiltonian.matrix, np.array(couplings), list(strengths))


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


#: Each has a barrier or a conserved quantity. In the last three, a hot and a cold start agree in energy.
TRAPPED: dict[str, Callable[[], Sampler]] = {
    "Magnetisation conserved, 4 qubits": lambda: simulator(xxz(4, "chain"), "Z", 1),
    "The same, by its ledger": lambda: simulator(xxz(4, "chain"), "Z", 1, ledger=True),
    "Two wells of one energy": lambda: ClassicalIsing(all_pairs(12, -0.2, 0, 0), beta=1),
    "Sectors of like energy": lambda: simulator(chain(4, XX=-1, Z=-0.3), "Z", 1),
    "One start frozen": lambda: simulator(xxz(3, "chain", longitudinal_field=1.0), "Z", 0.7),
}


class Setup(NamedTuple):
    """A sampler, and the settings that `settle` takes with it."""

    sampler: Sampler
    settings: dict[str, Any]


def with_goal(sampler: Sampler, **settings: Any) -> Setup:
    """The goal is `temperature`, or `steady` where the record has no temperature."""
    return Setup(sampler, {"goal": "steady" if sampler.default_goal == "steady" else "temperature"} | settings)


def simulated(hamiltonian: Hamiltonian, strengths: dict[str, float], beta: float = 1.0, **options: Any) -> Setup:
    """A simulator with these couplings, and by default σ_E = 0.5/β."""
    return with_goal(Simulator(coupled(hamiltonian, strengths), beta=beta, **{"sigma_e": 0.5 / beta} | options))


def plus(hamiltonian: Hamiltonian, *terms: tuple[str, Any, float]) -> Hamiltonian:
    return Hamiltonian([*hamiltonian.terms, *terms])


#: Samplers whose hot and cold starts agree in energy, or seem to have settled, when they should not be trusted.
HARD: dict[str, Callable[[], Setup]] = {
    # Both starts share a slow mode, which only the weak Z couplings relax.
    "A": lambda: simulated(
        Hamiltonian([("XXXX", range(4), -1), ("ZZ", (0, 1), -1), ("ZZ", (2, 3), -1)]),
        evenly("X", 4) | evenly("Z", 4, 0.1),
    ),
    # The Gaussian rate seldom takes the large step that XXXX needs, so the energy falls for very long.
    "B": lambda: simulated(chain(4, ZZ=-0.8, XXXX=-2.2), evenly("XZ", 4), rate="gaussian"),
    # The chain is trapped, by a gap that is small beside the fifth spin's energy.
    "C": lambda: simulated(plus(chain(4, XX=1, YY=1, ZZ=1), ("Z", [4], 50)), evenly("Z", 4) | {"X4": 1}),
    # Parity is conserved.
    "D": lambda: simulated(chain(3, ZZ=-1, X=-0.8), evenly("X", 3)),
    # Two wells of one energy.
    "E": lambda: with_goal(ClassicalIsing(all_pairs(12, -0.2, 0, 0), beta=1, sigma_e=0.5)),
    # The step δ = 0.01 keeps the chain warm.
    "F": lambda: simulated(chain(3, ZZ=1, X=1), evenly("XZ", 3), 5),
    # So cold that β can hardly be read.
    "G3": lambda: simulated(chain(3, ZZ=1, X=0.9, Z=0.5), evenly("XZ", 3), 3, delta=0.002),
    "G4": lambda: simulated(chain(4, ZZ=-1, X=-1.5), evenly("XZ", 4), 4, delta=0.002),
    "G5": lambda: simulated(chain(3, XX=1, YY=1, ZZ=0.5, Z=0.5), evenly("XZ", 3), 5, delta=0.002),
    # One spin relaxes 25 times more slowly than the others, and is not trapped.
    "H": lambda: simulated(plus(chain(3, ZZ=1, X=1), ("Z", [3], 1)), evenly("XZ", 3) | {"X3": 0.2, "Z3": 0.2}),
}
