"""How often the intervals hold the exact value. Prints rows of docs/evidence/error-rates.md."""

import math
from functools import cache

import numpy as np

from benchmarks.pool import print_row, trials
from monitor_service import EnsembleRule, GroupBatch, Status
from sampler_adapters import Sampler, Simulator
from sampler_adapters.physics import Relaxation, mixed_field_ising
from sampler_adapters.planning import plan
from testbed.systems import lattice, onsager_energy, settle, simulator

RUNS, SHOTS, TIME, DELTA = 200, 400, 8, 2.0**-10
RATES = {"metropolis": {}, "gaussian": {"rate_width": 1.5}, "glauber": {}, "mixture": {"rate_mixture": "0.5:1,2:3"}}


@cache
def ring(rate: str, ledger: bool) -> Simulator:
    return simulator(mixed_field_ising(3), "XZ", 1, rate=rate, ledger=ledger, delta=DELTA, **RATES[rate])


def one_look(sampler: Sampler, starts: str, shots: int, depth: int, seed: int) -> Status:
    planned = plan(sampler, goal="temperature", starts=starts, base_depth=depth)
    rule, rng = EnsembleRule(planned.config, scheduled=False), np.random.default_rng(seed)
    rule.add(
        GroupBatch.join([make(shots, depth, rng).replace(start=name) for name, make in planned.shots(sampler).items()])
    )
    return rule.evaluate()


def covers(rate: str, ledger: bool, seed: int) -> tuple[bool, bool]:
    """β from the Gibbs state, and the energy on the way down from a hot start."""
    sampler = ring(rate, ledger)
    thermal, hot = one_look(sampler, "gibbs,hot", SHOTS, round(TIME / DELTA), seed).rungs[-1].readings
    exact = sampler.lindbladian.gibbs_energy + Relaxation(sampler.lindbladian).energy_error(TIME)
    reading = thermal.temperature
    has_beta = reading is not None and (reading.low or -math.inf) <= 1 <= (reading.high or math.inf)
    return has_beta, hot.energy.low <= exact <= hot.energy.high


def onsager(seed: int) -> Status:
    return settle(lattice(16, 0.3), seed, goal="temperature")


if __name__ == "__main__":
    for rate, ledger in [("metropolis", False), *((rate, True) for rate in RATES)]:
        beta, energy = np.sum(trials(covers, [(rate, ledger, seed) for seed in range(RUNS)]), axis=0)
        print_row(rate, "ledger" if ledger else "measured", f"{beta} of {RUNS}", f"{energy} of {RUNS}")
    stops, exact = trials(onsager, [(seed,) for seed in range(20)]), 256 * onsager_energy(0.3)
    held = sum(stop.energy.low <= exact <= stop.energy.high for stop in stops if stop.converged)
    print_row(f"Onsager, {exact:.1f}", f"held in {held} of {len(stops)}", str(stops[0]).splitlines()[0])
