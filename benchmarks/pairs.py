"""Starts that share their schedules: the shots to a verdict, and the verdicts under drifting noise.

Prints rows of docs/evidence/error-rates.md. The argument is `cost` or `drift`.
"""

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

from benchmarks.pool import print_row, trials
from monitor_service.rule.readings import drift
from testbed.spins import Spins

SEEDS, DRIFT_RUNS, PAIRED_RUNS, UNWATCHED_RUNS = 9, 200, 100, 60
# The drift is far more than the rule can average out in one job.
DRIFTING = Spins(8, 100, strength=1.0, noise=0.04, drift=0.6)


def shots(spins: int, shots_per_schedule: int, is_paired: bool, seed: int) -> int:
    status = Spins(spins, shots_per_schedule).settle(seed, is_paired=is_paired)
    assert status.reason == "steady", (spins, shots_per_schedule, is_paired, seed, status.reason)
    return status.shots or 0


def drifting(is_paired: bool, is_watched: bool, seed: int) -> tuple[str, bool]:
    with patch.object(drift, "_FALSE_ALARM", drift._FALSE_ALARM * is_watched):
        status = DRIFTING.settle(seed, is_paired=is_paired, max_depth=256, max_shots=400_000)
    return status.reason, any(warning.code == "noise_drifts" for warning in status.warnings)


def print_costs() -> None:
    for spins in (3, 6, 40):
        ways = (1, False), (100, False), (100, True)
        alone, *shared = (np.median(trials(shots, [(spins, *way, seed) for seed in range(SEEDS)])) for way in ways)
        print_row(spins, f"{alone:,.0f}", *(f"{each:,.0f} ({each / alone:.1f}×)" for each in shared))


def print_drifts() -> None:
    for name, is_paired, is_watched, runs in (
        ("A job for each start", False, True, DRIFT_RUNS),
        ("Pairs", True, True, PAIRED_RUNS),
        ("A job for each start, with the test of drift turned off", False, False, UNWATCHED_RUNS),
    ):
        reasons, warned = zip(*trials(drifting, [(is_paired, is_watched, seed) for seed in range(runs)]), strict=True)
        counts = Counter(reasons)
        print_row(name, runs, counts["trapped"], counts["steady"], counts["budget_exhausted"], sum(warned))


if __name__ == "__main__":
    {"cost": print_costs, "drift": print_drifts}[sys.argv[1]]()
