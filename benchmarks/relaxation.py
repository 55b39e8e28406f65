"""The fitted depths on drawn systems, against exact curves. Prints rows of docs/evidence/error-rates.md.

python -m benchmarks.relaxation [SEEDS]
"""

import sys

import numpy as np

from benchmarks.pool import print_row, trials
from testbed import curves

ERRORS = (0.05, 0.01, 0.001)


def trial(family, seed):
    """The reason for no fit, or for each error the fitted depth and its two ends, over the exact depth."""
    status, exact = curves.fitted_and_exact(curves.draw(family, seed), seed)
    if status.relaxation.fit is None:
        return status.relaxation.reason
    return [np.array([*vars(status.relaxation.depth_for(each)).values()]) / exact.depth_for(each) for each in ERRORS]


def print_summary(title, results, error=0.01):
    fitted = [result[ERRORS.index(error)] for result in results if not isinstance(result, str)]
    value, low, high = np.reshape(fitted, (-1, 3)).T
    cells = [f"{np.median(np.abs(value - 1)):.0%}", f"{((low < 1) & (high > 1)).sum()} of {len(fitted)}"]
    cells.append(f"×{np.median(low / value):.2f} to ×{np.median(high / value):.2f}")
    print_row(title, len(results), len(results) - len(fitted), *cells)


def main():
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 18)
    cases = [(family, seed) for seed in seeds for family in curves.FAMILIES]
    results = dict(zip(cases, trials(trial, cases), strict=True))
    print_row("Family", "Systems", "No fit", "Median error", "Covered", "Median interval")
    for family in curves.FAMILIES:
        print_summary(f"`{family}`", [results[family, seed] for seed in seeds])
    for error in ERRORS:
        print_summary(f"All, for {100 * error:g}%", list(results.values()), error)
    for (family, seed), result in results.items():
        if isinstance(result, str):
            print(f"{family} {seed}: {result}")
        elif not result[1][1] < 1 < result[1][2]:
            print(f"{family} {seed}: {result[1][0]:.2f} times the exact depth for 1%, which its interval misses")


if __name__ == "__main__":
    main()
