"""The time and the memory of bath rounds against their size, beside the latest release, qsim and Aer.

python -m benchmarks.bath_engines [THREADS]

Prints the tables under "Bath rounds" in docs/evidence/benchmarks.md. On one thread, the default, times are process
time. On more they are wall time, for which the machine must be idle.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qsimcirq import QSimOptions, QSimSimulator

from benchmarks.pool import print_row
from sampler_adapters import Bath, physics
from sampler_adapters.physics import mixed_field_ising
from tests.release.code import LATEST, ROOT, Release, unpack_release

THREADS = int(sys.argv[1]) if sys.argv[1:] else 1
CLOCK = time.process_time if THREADS == 1 else time.perf_counter
#: The model, its spins, the rounds of a shot, the shots that are timed, and the arguments of `Bath`.
CASES = {
    "14 + 2": ("mixed_field_ising", 14, 16, 5, {"ancillas": 2}),
    "16 + 2": ("mixed_field_ising", 16, 16, 3, {"ancillas": 2}),
    "18 + 2": ("mixed_field_ising", 18, 8, 3, {"ancillas": 2}),
    "20 + 2": ("mixed_field_ising", 20, 8, 1, {"ancillas": 2}),
    "22 + 2": ("mixed_field_ising", 22, 4, 1, {"ancillas": 2}),
    "12 + 4": ("mixed_field_ising", 12, 16, 5, {"ancillas": 4}),
    "16 + 8": ("mixed_field_ising", 16, 2, 1, {"ancillas": 8}),
    "15 + 1": ("mixed_field_ising", 15, 16, 5, {"ancillas": 1}),
    "19 + 1": ("mixed_field_ising", 19, 8, 2, {"ancillas": 1}),
    "23 + 1": ("mixed_field_ising", 23, 4, 1, {"ancillas": 1}),
    "18 + 2, XXZ": ("xxz", 18, 4, 2, {"ancillas": 2}),
    "18 + 2, Gaussian pulse": ("mixed_field_ising", 18, 4, 1, {"ancillas": 2, "pulse": "gaussian"}),
}
# Spins, ancillas, and the peers' trajectories and rounds.
SMALL_SIZES = [(6, 3, 20, 16), (12, 4, 2, 16)]
# It may use only what the release has.
WORK = """
import json, time
import numpy as np
from sampler_adapters import Bath, physics

(model, spins, depth, shots, options), clock = json.loads(sys.argv[1]), getattr(time, sys.argv[2])
bath = Bath(getattr(physics, model)(spins), beta=1, **options)
sample, rng, times = bath.shots(bath.start("hot")), np.random.default_rng(0), []
sample(1, 1, rng)
for _ in range(shots):
    began = clock()
    sample(1, depth, rng)
    times.append((clock() - began) / depth)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(min(times), int(peak.split()[1]) / 1024)
"""


def own_cost(version: Release, case: tuple) -> list[float]:
    """The seconds for a round, and the process's peak memory in MiB."""
    return [float(word) for word in version.run(WORK, json.dumps(case), CLOCK.__name__).split()]


def qsim_time(case: tuple, fused: int) -> float:
    """The seconds for a round within qsim's compiled code, so with none of Cirq's work."""
    model, spins, depth, shots, options = case
    simulator, times = QSimSimulator(QSimOptions(max_fused_gate_size=fused, cpu_threads=THREADS), seed=0), []
    compiled = simulator._sim_module

    def timed(request: dict) -> object:
        began = CLOCK()
        bits = compiled.qtrajectory_sample(request)
        times.append((CLOCK() - began) / depth)
        return bits

    simulator._sim_module = SimpleNamespace(qtrajectory_sample=timed)
    bath = Bath(getattr(physics, model)(spins), beta=1, backend=simulator, **options)
    bath.shots(bath.start("0" * spins))(shots, depth, np.random.default_rng(0))
    return min(times)


def rate(run: Callable[[], object], rounds: int) -> float:
    began = CLOCK()
    run()
    return rounds / (CLOCK() - began)


def whole_shots(backend: object, spins: int, ancillas: int, shots: int, depth: int) -> float:
    bath = Bath(mixed_field_ising(spins), beta=1, ancillas=ancillas, backend=backend)
    sample, rng = bath.shots(bath.start("cold")), np.random.default_rng(0)
    sample(2, depth, rng)
    return rate(lambda: sample(shots, depth, rng), shots * depth)


def aer_by_round(spins: int, ancillas: int, rounds: int) -> float:
    """One circuit for each trajectory and round, which hands the state on."""
    bath, backend = (
        Bath(mixed_field_ising(spins), beta=1, ancillas=ancillas, backend="aer"),
        AerSimulator(max_parallel_threads=THREADS),
    )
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


def large_states() -> None:
    with TemporaryDirectory() as folder:
        versions = Release(ROOT), unpack_release(LATEST, Path(folder))
        for version in versions:
            own_cost(version, CASES["14 + 2"])  # Compiles, which would count in the peak memory.
        for name, case in CASES.items():
            (own, memory), (released, released_memory) = (own_cost(version, case) for version in versions)
            qsim = min(qsim_time(case, fused) for fused in (2, 3, 4))
            ratios = f"{qsim / own:.1f}", f"{released / own:.1f}"
            print_row(name, f"{1000 * own:.3g} ms", *ratios, f"{memory:.0f} MiB", f"{released_memory:.0f} MiB")


def small_states() -> None:
    for spins, ancillas, shots, depth in SMALL_SIZES:
        own = whole_shots("numpy", spins, ancillas, 40 * shots, depth)
        peers = [aer_by_round(spins, ancillas, min(shots * depth, 100))]
        backends = AerSimulator(max_parallel_threads=THREADS), QSimSimulator(QSimOptions(cpu_threads=THREADS))
        peers += [whole_shots(backend, spins, ancillas, shots, depth) for backend in backends]
        print_row(f"{spins} + {ancillas}", f"{own:,.0f}", *(f"{own / peer:.0f}" for peer in peers))


if __name__ == "__main__":
    os.environ["NUMBA_NUM_THREADS"] = str(THREADS)
    large_states()
    print()
    small_states()
