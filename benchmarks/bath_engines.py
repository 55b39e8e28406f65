"""Rounds a second for the project's engine, beside Aer and qsim on the same rounds.

Prints rows of docs/guides/bath.md.
"""

import time
from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from benchmarks.pool import print_row
from sampler_adapters import Bath
from sampler_adapters.physics import mixed_field_ising

# Spins, ancillas, and the peers' trajectories and rounds.
SIZES = [(6, 3, 40, 16), (12, 4, 4, 16), (18, 2, 2, 4)]


def rate(run: Callable[[], object], rounds: int) -> float:
    began = time.perf_counter()
    run()
    return rounds / (time.perf_counter() - began)


def whole_shots(backend: str, spins: int, ancillas: int, shots: int, depth: int) -> float:
    bath = Bath(mixed_field_ising(spins), beta=1, ancillas=ancillas, backend=backend)
    sample, rng = bath.shots(bath.start("cold")), np.random.default_rng(0)
    sample(2, depth, rng)
    return rate(lambda: sample(shots, depth, rng), shots * depth)


def aer_by_round(spins: int, ancillas: int, rounds: int) -> float:
    """One circuit for each trajectory and round, which hands the state on."""
    bath, backend = Bath(mixed_field_ising(spins), beta=1, ancillas=ancillas, backend="aer"), AerSimulator()
    body, values = bath.circuit.circuit(1), bath.circuit.draw(1, rounds, np.random.default_rng(0))[0]

    def run() -> None:
        state = np.eye(1, 2**body.num_qubits, dtype=complex)[0]
        for row in values:
            circuit = QuantumCircuit(*body.qregs, *body.cregs)
            circuit.set_statevector(state)
            circuit.compose(body.assign_parameters(row), inplace=True)
            circuit.save_statevector()
            state = backend.run(circuit, shots=1).result().get_statevector()

    return rate(run, rounds)


if __name__ == "__main__":
    for spins, ancillas, shots, depth in SIZES:
        own = whole_shots("numpy", spins, ancillas, 4 * shots * (10 if spins < 18 else 1), depth)
        peers = [aer_by_round(spins, ancillas, min(shots * depth, 100))]
        peers += [whole_shots(backend, spins, ancillas, shots, depth) for backend in ("aer", "cirq")]
        print_row(f"{spins} + {ancillas}", f"{own:,.0f}", *(f"{own / peer:.1f}" for peer in peers))
