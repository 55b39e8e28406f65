"""Verdicts of the goal `temperature` on samplers that are stuck, and on others.

Prints rows of docs/evidence/error-rates.md.
"""

import sys
from collections import Counter
from functools import cache

import numpy as np

from benchmarks.pool import print_row, trials
from sampler_adapters import Sampler, Simulator
from testbed.systems import HEALTHY, MISSED, TRAPPED, settle

SEEDS = 20
# The budget: in Lindblad time for the simulator, and in steps for the others.
MOST_TIME, MOST_STEPS = 2e7, 10**8


@cache
def sampler_of(name: str) -> Sampler:
    return (TRAPPED | HEALTHY | MISSED)[name]()


def trial(name: str, seed: int) -> tuple[str, int, int]:
    sampler = sampler_of(name)
    budget = round(MOST_TIME / sampler.delta) if isinstance(sampler, Simulator) else MOST_STEPS
    # These may never end.
    budget //= 10 if name in MISSED else 1
    status = settle(sampler, seed, goal="temperature", max_steps=budget)
    return str(status.reason), status.sufficient_depth or status.rungs[-1].depth, status.shots or 0


if __name__ == "__main__":
    for name in TRAPPED | HEALTHY | MISSED:
        if all(word in name for word in sys.argv[1:]):
            reasons, depths, shots = zip(*trials(trial, [(name, seed) for seed in range(SEEDS)]), strict=True)
            verdicts = ", ".join(f"{count} `{reason}`" for reason, count in Counter(reasons).most_common())
            print_row(name, verdicts, f"{np.median(depths):,.0f}", f"{np.median(shots):,.0f}")
