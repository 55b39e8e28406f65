"""How often the intervals hold the exact value, and what a verdict costs.

Prints rows of docs/evidence/error-rates.md.
"""

import math
from functools import cache

import numpy as np

from benchmarks.pool import print_row, trials
from monitor_service import EnsembleRule, GroupBatch, Status
from sampler_adapters import Sampler, Simulator
from sampler_adapters.physics import Relaxation, mixed_field_ising, xxz
from sampler_adapters.physics.operators.models import named_model
from sampler_adapters.planning import plan
from sampler_adapters.studies import calibrate
from testbed.systems import chain, lattice, onsager_energy, settle, simulator

RUNS, SHOTS, TIME, DELTA = 200, 400, 8, 2.0**-10
SYSTEMS = {
    "Mixed-field ring of 3": lambda **options: simulator(mixed_field_ising(3), "XZ", 1, **options),
    "Transverse-field chain of 4": lambda **options: simulator(chain(4, XX=-1, Z=-1.5), "XZ", 1, **options),
    "XXZ chain of 4": lambda **options: simulator(xxz(4, "chain"), "XZ", 1, **options),
    "The paper's ring of 3": lambda **options: Simulator(named_model("ising", 3), beta=1, **options),
}
RATES = {"metropolis": {}, "gaussian": {"rate_width": 1.5}, "glauber": {}, "mixture": {"rate_mixture": "0.5:1,2:3"}}


@cache
def ring(rate: str, ledger: bool) -> Simulator:
    return SYSTEMS["Mixed-field ring of 3"](rate=rate, ledger=ledger, delta=DELTA, **RATES[rate])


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


def cost(name: str, seed: int) -> tuple[float, ...]:
    """In Lindblad time × shots: the goal, by measured energies and by the ledger; balance; and the grid."""
    options = {"delta": DELTA, "sigma_e": 0.5}
    sampler = SYSTEMS[name](**options)
    measured = settle(sampler, seed, goal="temperature")
    by_ledger = settle(SYSTEMS[name](ledger=True, **options), seed, goal="temperature")
    origins = [sampler.start(word).energy for word in ("hot", "cold")]
    gibbs = sampler.lindbladian.gibbs_energy
    error = 0.05 * np.ptp([*origins, gibbs])
    balance = settle(sampler, seed, config=calibrate(sampler, error).ensemble_config)
    # The grid is told the last depth and the variance, which favours it. It needs one start, since it tests no trap.
    variance = sampler.lindbladian.gibbs_weights @ (sampler.lindbladian.energies - gibbs) ** 2
    last = 2 * 2 ** math.ceil(math.log2(Relaxation(sampler.lindbladian).relaxation_time(error)))
    grid = (2 * last - 1) * 2 * variance * ((1.645 + 1.645) / error) ** 2
    return measured.steps * DELTA, by_ledger.steps * DELTA, balance.steps * DELTA, grid, 2 * grid


def onsager(seed: int) -> Status:
    return settle(lattice(16, 0.3), seed, goal="temperature")


if __name__ == "__main__":
    for rate, ledger in [("metropolis", False), *((rate, True) for rate in RATES)]:
        beta, energy = np.sum(trials(covers, [(rate, ledger, seed) for seed in range(RUNS)]), axis=0)
        print_row(rate, "ledger" if ledger else "measured", f"{beta} of {RUNS}", f"{energy} of {RUNS}")
    stops, exact = trials(onsager, [(seed,) for seed in range(20)]), 256 * onsager_energy(0.3)
    held = sum(stop.energy.low <= exact <= stop.energy.high for stop in stops if stop.converged)
    print_row(f"Onsager, {exact:.1f}", f"held in {held} of {len(stops)}", str(stops[0]).splitlines()[0])
    for name in SYSTEMS:
        print_row(
            name, *(f"{each:.2g}" for each in np.median(trials(cost, [(name, seed) for seed in range(4)]), axis=0))
        )
