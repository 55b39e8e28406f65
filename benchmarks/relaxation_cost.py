"""The steps that it takes to find the depth for an error: one run and its fit, beside a search over measured depths.

The grid is told what the monitor is told: the two starts and their energies. It doubles the depth until the measured
gap is below the target, and then halves the bracket twice. At each depth it doubles its shots until the gap is clearly
on one side of the target, or its standard error is half of the target.

For 0.1% the grid would take billions of steps, so there each mean is drawn from a normal law with the exact gap
and the variance of real shots. The other two columns run every shot.
"""

import numpy as np

from benchmarks.pool import print_row, trials
from sampler_adapters.planning import plan
from testbed import curves

ERRORS, SEEDS = (0.05, 0.01, 0.001), range(4)
FIRST_SHOTS, MOST_REAL_SHOTS, CLEAR = 100, 2000, 2.5


class Grid:
    def __init__(self, setup, exact, error, seed):
        sampler, settings = setup
        starts = plan(sampler, **settings).starts[:2]
        self._sources, self._first_depth = [sampler.measured_shots(start) for start in starts], sampler.first_depth
        self._first_gap, self._exact = starts[0].energy - starts[1].energy, exact
        self._error, self._rng, self.steps = error, np.random.default_rng([seed, 1]), 0

    def search(self):
        high = self._first_depth
        while self._is_above(high):
            high *= 2
        low = high / 2
        for _ in range(2):
            middle = round((low * high) ** 0.5)
            low, high = (middle, high) if self._is_above(middle) else (low, middle)
        return (low * high) ** 0.5

    def _is_above(self, depth):
        shots, total, gaps, more = 0, 0.0, np.empty(0), FIRST_SHOTS
        while True:
            if self._error < 0.01 and shots > MOST_REAL_SHOTS:
                total += self._rng.normal(more * self._exact.share(depth), gaps.std() * more**0.5)
            else:
                hot, cold = (source(more, depth, self._rng).energy for source in self._sources)
                gaps = np.append(gaps, (hot - cold) / self._first_gap)
                total = gaps.sum()
            shots, self.steps = shots + more, self.steps + 2 * more * depth
            excess, error = total / shots - self._error, gaps.std() / shots**0.5
            if abs(excess) > CLEAR * error or error < self._error / 2:
                return excess > 0
            # No more than the last decision can take.
            more = int(min(shots, max(shots * ((2 * error / self._error) ** 2 - 1), FIRST_SHOTS)))


def trial(name, seed):
    """For each error: the steps and the relative error of the fit, and then those of the grid."""
    setup = curves.PLAIN[name]()
    status, exact = curves.fitted_and_exact(setup, seed)
    rows = []
    for error in ERRORS:
        grid, truth, fitted = (
            Grid(setup, exact, error, seed),
            exact.depth_for(error),
            status.relaxation.depth_for(error),
        )
        found = grid.search()
        rows.append(
            [status.steps, abs(fitted.value / truth - 1) if fitted else np.inf, grid.steps, abs(found / truth - 1)]
        )
    return rows


def main():
    print_row(
        "System", "Error", "Steps of the run", "Its fit is off by", "Grid's steps over the run's", "Grid is off by"
    )
    for name in curves.PLAIN:
        medians = np.median(trials(trial, [(name, seed) for seed in SEEDS]), axis=0)
        for error, (ours, our_error, theirs, their_error) in zip(ERRORS, medians, strict=True):
            cells = f"{ours:.2g}", f"{our_error:.0%}", f"{theirs / ours:,.2f}", f"{their_error:.0%}"
            print_row(name, f"{100 * error:g}%", *cells)


if __name__ == "__main__":
    main()
