"""False stops, stopping cost, the forecast's coverage and false alarms, over seeded runs. Prints Markdown tables.

python -m benchmarks.error_rates [RUNS]
"""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import binomtest

from benchmarks import records
from monitor_service import RunConfig
from monitor_service.rule.kinds import new_rule
from sampler_adapters.physics import ising
from sampler_adapters.physics.cores import single_thread

BLOCK = 250
# The true distance over the tolerance, and the share of the horizon that it gets. Further out, a false stop can only
# come while the region is still wide.
FACTORS = {1.0: 1.0, 1.1: 0.5, 1.5: 0.25}
# False stops are counted at a loose tolerance, so that each run can be followed far beyond a healthy one's stop.
LOOSE = 0.1
# Statuses are read this often, in events or groups, for their warnings and forecasts.
POLL = {"chain": 1000, "ensemble": 313}
ISING = {"rate": "metropolis", "labels": ising(3).labels}


class Case(NamedTuple):
    """`horizon` is in events: at least a dozen times the median stop on target at the loose tolerance."""

    name: str
    make: object
    horizon: int | None
    settings: dict


CHAINS = [
    Case("independent", partial(records.Autoregressive, correlation=0), 40_000, {}),
    Case("correlated, 0.5", partial(records.Autoregressive, correlation=0.5), 100_000, {}),
    Case("anticorrelated, −0.5", partial(records.Autoregressive, correlation=-0.5), 30_000, {}),
    Case("simulator", records.Simulated, 40_000, ISING),
    Case("7-qubit density", records.SevenQubitDensity, None, {"beta": 1.5, "rate": "metropolis"}),
]
ENSEMBLES = [
    Case("independent", partial(records.AutoregressiveShots, correlation=0), 60_000, {}),
    Case("correlated, 0.5", partial(records.AutoregressiveShots, correlation=0.5), 120_000, {}),
    Case("anticorrelated, −0.5", partial(records.AutoregressiveShots, correlation=-0.5), 50_000, {}),
    Case("shared schedules", records.SharedSchedules, 180_000, {}),
    Case("simulator", records.SimulatedShots, 60_000, ISING),
]
CASES = {"chain": CHAINS, "ensemble": ENSEMBLES}
RULES = {
    "chain": {"paper's": {}, "time-uniform": {"time_uniform": True}},
    "ensemble": {"ensemble": {}, "ensemble, pointwise": {"time_uniform": False}},
}
HEALTHY_TOLERANCE = {"chain": 0.02, "ensemble": 0.04}


def shift_for(distance, moments):
    """The error in C that puts a symmetric record at a given distance."""
    second, fourth, sixth = moments

    def excess(s):
        mean = np.array([s, 3 * s * second + s**3])
        cross = fourth + 3 * s**2 * second
        third = sixth + 15 * s**2 * fourth + 15 * s**4 * second + s**6 - mean[1] ** 2
        return np.sqrt(mean @ np.linalg.solve([[second, cross], [cross, third]], mean)) - distance

    return brentq(excess, 0, 1)


class Trial:
    """One rule on one run's record."""

    def __init__(self, config, healthy):
        self.rule, self.healthy = new_rule(config), healthy
        self.status, self.codes, self.forecasts = self.rule.status, set(), []

    def feed(self, batch):
        size = POLL[self.rule.config.kind] if self.healthy else len(batch)
        for start in range(0, len(batch), size):
            status = self.status = self.rule.push(batch[start : start + size])
            self.codes |= {warning.code for warning in status.warnings}
            if status.should_stop:
                return
            if self.healthy and status.forecast is not None:
                self.forecasts.append((self.spent(), status.forecast))

    def spent(self):
        """In the forecast's unit."""
        return self.status.rungs[-1].shots if self.status.rungs else self.status.checkpoint.events

    def outcome(self):
        if not self.healthy:
            return self.status.converged
        total = self.spent()
        ranges = [(at, f.low, f.high) for at, f in self.forecasts]
        return self.status.converged, total, self.codes, ranges


@single_thread
def run_block(kind, number, block, runs):
    case = CASES[kind][number]
    record = case.make(np.random.default_rng([kind == "chain", number, block]), runs)
    configs = {}
    for rule, settings in RULES[kind].items():
        settings = settings | {"kind": kind, "base_depth": getattr(record, "depth", None)}
        if "pointwise" not in rule:
            healthy = {"beta": 1, "sigma_e": 1, "tolerance": HEALTHY_TOLERANCE[kind], "max_events": 2_000_000}
            configs[rule, None] = RunConfig(**healthy | case.settings | settings)
        for factor in () if case.horizon is None else [1.0] if "pointwise" in rule else FACTORS:
            center = records.CENTER - shift_for(factor * LOOSE, record.moments)
            configs[rule, factor] = RunConfig(
                center=center, tolerance=LOOSE, max_events=int(case.horizon * FACTORS[factor]), **settings
            )
    going = {run: {key: Trial(config, key[1] is None) for key, config in configs.items()} for run in range(runs)}
    outcomes = defaultdict(list)
    while going:
        for run, batch in zip(list(going), record(list(going)), strict=True):
            for key, trial in list(going[run].items()):
                trial.feed(batch)
                if trial.status.should_stop:
                    outcomes[key[0], case.name, key[1]].append(going[run].pop(key).outcome())
            if not going[run]:
                del going[run]
    return outcomes


def share(hits, total):
    low, high = binomtest(int(hits), total).proportion_ci()
    return f"{100 * hits / total:.1f} ({100 * low:.1f}–{100 * high:.1f})"


def coverage(outcomes, at):
    """Of the first forecast made after a fixed point, among the runs that got that far."""
    held = []
    for _, total, _, ranges in outcomes:
        if (first := next((entry for entry in ranges if entry[0] >= at), None)) is not None:
            made, low, high = first
            held.append(low is not None and low <= total - made <= (np.inf if high is None else high))
    return share(sum(held), len(held)) if held else "none made"


def report(outcomes):
    rows = [(rule, case.name) for kind, cases in CASES.items() for rule in RULES[kind] for case in cases]
    print("| Rule | Record | " + " | ".join(f"At {factor} P" for factor in FACTORS) + " |\n|---|---|---|---|---|")
    for row in rows:
        if (*row, 1.0) in outcomes:
            stops = [outcomes.get((*row, factor)) for factor in FACTORS]
            print("| " + " | ".join([*row, *(share(sum(s), len(s)) if s else "" for s in stops)]) + " |")
    print(
        "\n| Rule | Record | Stop: median (5%–95%) | Forecast at ¼ | At ¾ | Any warning | Which |\n" + "|---" * 7 + "|"
    )
    for row in rows:
        if runs := outcomes.get((*row, None)):
            assert all(converged for converged, *_ in runs), row
            low, median, high = np.quantile([total for _, total, *_ in runs], [0.05, 0.5, 0.95])
            codes = Counter(code for run in runs for code in run[2])
            cells = [
                f"{median:,.0f} ({low:,.0f}–{high:,.0f})",
                *(coverage(runs, part * median) for part in (0.25, 0.75)),
                share(sum(bool(run[2]) for run in runs), len(runs)),
                ", ".join(f"`{code}` {share(count, len(runs))}" for code, count in sorted(codes.items())),
            ]
            print("| " + " | ".join([*row, *cells]) + " |")


def main(runs=1000):
    jobs = [
        (kind, number, start, min(BLOCK, runs - start))
        for kind, cases in CASES.items()
        for number in range(len(cases))
        for start in range(0, runs, BLOCK)
    ]
    outcomes = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for done, result in enumerate(pool.map(run_block, *zip(*jobs, strict=True)), 1):
            print(f"{done} of {len(jobs)} blocks", file=sys.stderr)
            for key, values in result.items():
                outcomes[key] += values
    report(outcomes)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
