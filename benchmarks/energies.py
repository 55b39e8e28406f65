"""How well a record determines the energy distribution. Prints the rows of docs/evidence/samplers.md."""

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.studies import energy_distribution
from testbed.levels import covers, uniform, walked

CHAINS, PROPOSALS = 150, 10_000
# Qubits and σ_E.
CASES = [(2, 0), (2, 0.2), (3, 0.1), (3, 1)]


def row(qubits, sigma_e):
    lindbladian, rng, fits = uniform(qubits, sigma_e), np.random.default_rng(0), []
    for _ in range(CHAINS):
        try:
            fits.append(energy_distribution(walked(lindbladian, PROPOSALS, rng), lindbladian))
        except InvalidInputError:
            # A refused record counts as one whose ranges did not hold.
            continue
    cells = [
        f"{qubits} | {sigma_e:g}",
        f"{np.median([fit.resolved for fit in fits]):.0f} of {len(fits[0].energies) - 1}",
        f"{np.median([np.ptp(fit.intervals, axis=1).max() for fit in fits]):.2f}",
        f"{np.median([np.ptp(fit.mean_interval) for fit in fits]):.2f}",
        f"{sum(covers(fit, fit.gibbs) for fit in fits)} of {CHAINS}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    for case in CASES:
        print(row(*case), flush=True)
