"""Verdicts on system-bath rounds, beside where their energy really settles. Prints rows of docs/evidence/samplers.md.

The arguments pick the parts: protocols, noise, seeds, reading, map and long.
"""

import logging
import sys
import time
from collections import Counter

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import brentq

from benchmarks.pool import print_row, trials
from monitor_service import EnsembleRule, RunConfig
from monitor_service.report.words import interval_phrase
from sampler_adapters import Bath
from sampler_adapters.bath.engine import Engine
from sampler_adapters.bits import decode_bits
from sampler_adapters.physics import mixed_field_ising
from testbed.rounds import exact_rounds, noisy_aer
from testbed.systems import settle

STEPS = 64
PROTOCOLS = {
    "Flat pulse, uniform splittings": {},
    # The pulse's width, √(β / 8Ω), is what makes this one thermal.
    "Gaussian pulse, fixed splitting": {
        "pulse": "gaussian",
        "splitting": 2,
        "envelope_width": 0.25,
        "strength": 1,
        "slices": 4,
        "ancilla_state": "ground",
    },
}


def noisy_energies(bath: Bath, word: str, gate_error: float, steps: int, schedules: int = 40) -> np.ndarray:
    """After each round, from Aer's density matrix. The schedules are sampled, and are the same for both starts."""
    spins, start = bath.hamiltonian.width, bath.start(word)
    body = bath.circuit.circuit(steps)
    circuit, done = body.copy_empty_like(), 0
    state = np.eye(2**spins) / 2**spins if start.dense is None else np.outer(start.dense, start.dense.conj())
    circuit.set_density_matrix(np.kron(np.diag(np.eye(2**bath.ancillas)[0]), state))
    hamiltonian = SparsePauliOp.from_sparse_list(bath.hamiltonian.terms, spins)
    for gate in body.data:
        if gate.name != "measure":
            circuit.append(gate)
        elif (done := done + 1) % bath.ancillas == 0:
            circuit.save_expectation_value(hamiltonian, range(spins), label=str(done // bath.ancillas))
    values = bath.circuit.draw(steps, schedules, np.random.default_rng(0))[0]
    binds = dict(zip(circuit.parameters, values.T.tolist(), strict=True))
    result = noisy_aer(gate_error, method="density_matrix").run(circuit, parameter_binds=[binds], shots=1).result()
    return np.mean([[result.data(at)[str(step + 1)] for step in range(steps)] for at in range(schedules)], axis=0)


def ring(spins: int, options: dict, gate_error: float) -> Bath:
    noisy = {"backend": noisy_aer(gate_error, max_parallel_threads=1), "shots_per_schedule": 4} if gate_error else {}
    return Bath(mixed_field_ising(spins), beta=1, ancillas=min(spins, 2), **options, **noisy)


def row(name: str, spins: int, options: dict, gate_error: float, tolerance: float, budget: int = 10**7) -> list[object]:
    bath = ring(spins, options, gate_error)
    status = settle(bath, 0, memory_tolerance=tolerance, base_depth=2, max_steps=budget)
    hot, cold = (
        noisy_energies(bath, word, gate_error, STEPS // 2)
        if gate_error
        else exact_rounds(bath, bath.start(word), STEPS)[0]
        for word in ("hot", "cold")
    )
    last = hot[-8:].mean()
    limit = tolerance * np.ptp([0, bath.start("cold").energy, last])
    # Sampled schedules leave a jitter that is the same for both starts, so with noise only their gap is used.
    misses = np.abs(hot - cold) if gate_error else np.maximum(np.abs(hot - last), np.abs(cold - last))
    settled = 2 + np.flatnonzero(misses > limit).max(initial=-1)
    cells = [
        name,
        gate_error,
        f"`{status.reason}`",
        status.sufficient_depth,
        settled,
        interval_phrase(status.energy),
        f"{last:.2f}",
    ]
    if status.temperature is not None:
        levels = np.linalg.eigvalsh(bath.hamiltonian.matrix)
        equal = brentq(lambda beta: np.average(levels, weights=np.exp(-beta * levels)) - last, 0, 5)
        cells.append(f"β = {interval_phrase(status.temperature)}, and of equal energy {equal:.2f}")
    return cells


def depth_found(name: str, seed: int) -> int | None:
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=2, **PROTOCOLS[name])
    return settle(bath, seed, base_depth=2).sufficient_depth


def noisy_stop(name: str, seed: int) -> tuple[int | None, int | None]:
    """The depth and the steps of a run with noise."""
    status = settle(ring(3, PROTOCOLS[name], 0.01), seed, memory_tolerance=0.3, base_depth=2, max_steps=150_000)
    return status.sufficient_depth, status.steps


def flagged(misread: float, seed: int) -> list[int]:
    """Of a ring of six, whose ancilla 4 is misread at this rate."""
    bath, rng = Bath(mixed_field_ising(6), beta=1, ancillas=6), np.random.default_rng(seed)
    draws = bath.design.schedules(4, 2000 if misread else 500, rng)
    after, *_ = Engine(bath.design).run(bath.start("hot"), draws.frequency, draws.label, draws.before, rng)
    after[..., 4] ^= rng.random(after.shape[:2]) < misread
    rule = EnsembleRule(RunConfig(**bath.settings, goal="steady", starts="hot,cold"), scheduled=False)
    rule.add(decode_bits({"after": after.reshape(len(after), 1, -1)}, bath.design.manifest(draws)).replace(start="hot"))
    return [reading.label for reading in rule.with_detail(rule.evaluate()).label_readings if reading.stands_out]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["protocols", "noise", "seeds", "reading", "map", "long"]
    cases = [(name, 3, options, 0, 0.05) for name, options in PROTOCOLS.items()] * ("protocols" in parts)
    if "noise" in parts:
        # Aer takes milliseconds for each round of a schedule, so these have a loose tolerance.
        cases += [(name, 3, options, 0.01, 0.3) for name, options in reversed(PROTOCOLS.items())]
    if "reading" in parts:
        cases.append(("Gaussian pulse and prior", 1, {"pulse": "gaussian", "slices": 10}, 0.01, 0.4, 150_000))
    for case in cases:
        print_row(*row(*case))
    for name in PROTOCOLS if "protocols" in parts else ():
        depths = Counter(trials(depth_found, [(name, seed) for seed in range(20)]))
        print_row(name, ", ".join(f"depth {depth} in {runs}" for depth, runs in depths.most_common()))
    for name in PROTOCOLS if "seeds" in parts else ():
        found, steps = zip(*trials(noisy_stop, [(name, seed) for seed in range(10)]), strict=True)
        print_row(name, dict(Counter(found)), f"a median of {np.median(steps):,.0f} steps, and at most {max(steps):,}")
    if "map" in parts:
        healthy, planted = (
            trials(flagged, [(rate, seed) for seed in range(runs)]) for rate, runs in ((0, 100), (0.1, 10))
        )
        print_row(f"False flags in {sum(map(bool, healthy))} of 100", f"found alone in {planted.count([4])} of 10")
    if "long" in parts:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("sampler_adapters").setLevel(logging.INFO)
        began, chain = (
            time.perf_counter(),
            Bath(mixed_field_ising(40, "chain"), beta=1, ancillas=40, backend="aer_mps", bond_dimension=16),
        )
        print(settle(chain, 0, memory_tolerance=0.5, base_depth=4), f"\n{time.perf_counter() - began:.0f} s")
