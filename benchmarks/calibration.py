"""Calibrated runs: their expected costs beside real ones, and the energy error at which ensembles stop."""

import math

import numpy as np

from sampler_adapters.simulator import simulate_shots
from sampler_adapters.studies import calibrate
from testbed.calibrated import CASES, ISING, run_chain, run_ensemble, sampler_errors

RUNS = 15
# Starts that are far too shallow, as shares of the least depth, whose ladders have rungs that could pass wrongly.
SHALLOW = (0.3, 0.45, 0.6, 0.75, 0.9)


def spread(expected, measured):
    return f"{expected:,}; {np.median(measured):,.0f} ({min(measured):,}–{max(measured):,})"


def main():
    for name, (lindbladian, error, delta, start) in ({"ising, E = 0.05": (ISING, 0.05, 0.01, None)} | CASES).items():
        found, options = calibrate(lindbladian, error, delta=delta, start=start), {"delta": delta, "start": start}
        sample, config = simulate_shots(lindbladian, **options), found.ensemble_config
        chains = [run_chain(lindbladian, found.config, seed, **options).checkpoint.events for seed in range(RUNS)]
        advised = [run_ensemble(sample, config, seed) for seed in range(RUNS)]
        bases = [math.ceil(share * found.least_depth) for share in SHALLOW]
        shallow = [run_ensemble(sample, config.replace(base_depth=base), base) for base in bases]
        depths = [stop.sufficient_depth for stop in advised + shallow]
        cells = [
            name,
            f"{delta:g} | {error:g} | {config.tolerance:.2g}",
            spread(found.chain.events, chains),
            spread(found.ensemble.shots, [stop.shots for stop in advised]),
            f"{np.median([stop.steps for stop in shallow]) / found.ensemble.steps:.1f}",
            f"{sampler_errors(lindbladian, delta, start, max(depths))[depths].max():.3f}",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
