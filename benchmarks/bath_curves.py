"""The cost of `relax` for six spins and two ancillas, and its curve beside the mean of the engine's shots.

python -m benchmarks.bath_curves [PULSE SITES]

Prints rows of a table under "Bath rounds" in docs/evidence/benchmarks.md.
"""

import sys
import time

import numpy as np

from benchmarks.pool import print_row
from sampler_adapters import Bath
from sampler_adapters.physics import mixed_field_ising
from sampler_adapters.studies import relax

SHOTS, ROUNDS = 3000, 12

if __name__ == "__main__":
    for pulse, sites in (
        [sys.argv[1:]] if sys.argv[1:] else [("flat", "fixed"), ("flat", "random"), ("gaussian", "fixed")]
    ):
        bath, began = Bath(mixed_field_ising(6), beta=1, ancillas=2, pulse=pulse, sites=sites), time.process_time()
        table = relax(bath, start="hot", until=ROUNDS, points=2)
        seconds = time.process_time() - began
        energy = bath.shots(bath.start("hot"))(SHOTS, ROUNDS, np.random.default_rng(0)).energy
        sampled = f"{energy.mean():.3f} ± {energy.std() / np.sqrt(SHOTS):.3f}"
        print_row(pulse, sites, f"{seconds:.0f} s", table.settling_time, f"{table.curves['energy'][-1]:.3f}", sampled)
