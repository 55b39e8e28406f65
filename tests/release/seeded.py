"""Seeded runs of every sampler and goal, in the public names alone, so that a release can run them too.

It prints a digest of each chain's record with every status, and of each ensemble's first batch.
"""

import dataclasses
import hashlib
import json
import sys

from sampler_adapters import Bath, OneAncillaSampler, Simulator, WeakMeasurement, run_sampler
from sampler_adapters.physics import System, mixed_field_ising, pauli_sum, xxz

PAIR, RING = mixed_field_ising(2), mixed_field_ising(3)
ENSEMBLE = {"kind": "ensemble", "base_depth": 16}
TWO = {"starts": "hot,cold", "base_depth": 64}


def simulator(**options):
    return Simulator(RING, **{"beta": 1, "sigma_e": 0.5} | options)


def stuck(**options):
    couplings = [pauli_sum({word: 3**-0.5}) for word in ("ZII", "IZI", "IIZ")]
    return Simulator(System(xxz(3, "chain").matrix, couplings, list("abc")), beta=0.7, sigma_e=0.5, **options)


def one_ancilla(**options):
    return OneAncillaSampler(PAIR, beta=1, envelope_width=1, strength=0.6, cutoff=3, **options)


CASES = {
    "chain, balance": (simulator, {"tolerance": 0.05}),
    "chain, temperature": (simulator, {"goal": "temperature", "kind": "chain", "temperature_tolerance": 0.2}),
    "ensemble, balance": (simulator, ENSEMBLE | {"tolerance": 0.05}),
    "ensemble, balance, too shallow": (simulator, ENSEMBLE | {"max_depth": 128}),
    "ensemble, balance, wrong β": (simulator, ENSEMBLE | {"beta": 2, "tolerance": 0.05, "max_shots": 10**5}),
    "two starts, balance": (simulator, TWO | {"tolerance": 0.05}),
    "two starts, balance, too shallow": (simulator, TWO | {"tolerance": 0.05, "max_depth": 512}),
    "temperature": (simulator, {"goal": "temperature"}),
    "temperature, twice in a row": (simulator, {"goal": "temperature", "consecutive_passes": 2}),
    "temperature, one start": (simulator, {"goal": "temperature", "start": "cold"}),
    "temperature, one start, wrong β": (simulator, {"goal": "temperature", "start": "hot", "beta": 2}),
    "temperature, ledger": (lambda: simulator(ledger=True), {"goal": "temperature", "memory_tolerance": 0.15}),
    "temperature, three starts": (simulator, {"goal": "temperature", "starts": "hot,cold,top"}),
    "temperature, too shallow": (simulator, {"goal": "temperature", "max_depth": 512}),
    "temperature, Gaussian rate": (lambda: simulator(rate="gaussian"), {"goal": "temperature"}),
    "steady": (simulator, {"goal": "steady", "memory_tolerance": 0.1}),
    "steady, too shallow": (simulator, {"goal": "steady", "max_depth": 512}),
    "trap, balance": (stuck, TWO | {"tolerance": 0.05}),
    "trap, temperature": (stuck, {"goal": "temperature"}),
    "trap, steady, ledger": (lambda: stuck(ledger=True), {"goal": "steady"}),
    "one ancilla, chain": (one_ancilla, {"tolerance": 0.1}),
    "one ancilla, temperature": (one_ancilla, {"goal": "temperature"}),
    "one ancilla, Aer": (lambda: one_ancilla(backend="aer"), {"goal": "steady", "max_steps": 1000}),
    "weak measurement": (lambda: WeakMeasurement(PAIR, beta=1), {"tolerance": 0.2, "max_steps": 1000}),
    "bath, temperature": (
        lambda: Bath(RING, beta=1, pulse="gaussian"),
        {"goal": "temperature", "memory_tolerance": 0.1},
    ),
    "bath, flat pulse": (lambda: Bath(RING, beta=1, pulse="flat"), {"goal": "steady", "memory_tolerance": 0.1}),
    "bath, Aer": (lambda: Bath(PAIR, beta=1, backend="aer"), {"max_steps": 1000}),
    "bath, Cirq": (lambda: Bath(PAIR, beta=1, backend="cirq"), {"max_steps": 200}),
}


def outcome(name):
    sampler, settings = CASES[name]
    statuses = []

    def note(status):
        statuses.append(status)
        if status.groups:
            raise KeyboardInterrupt

    result = run_sampler(sampler(), seed=1, progress=note, **{"max_steps": 10**9} | settings)
    record = result.record
    digest = hashlib.sha256(record.omega.tobytes() + record.step.tobytes()).hexdigest()
    if result.config.kind == "ensemble":
        energies = None if record.energy is None else record.energy.round(9).tolist()
        return {"record": digest, "energies": energies}
    return {"record": digest, "statuses": [dataclasses.asdict(each) for each in (*statuses, result.status)]}


if __name__ == "__main__":
    print(json.dumps({name: outcome(name) for name in sys.argv[1:] or CASES}))
