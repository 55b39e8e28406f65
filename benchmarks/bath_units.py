"""The warning of unsuited rounds, against exact channels. Prints rows of docs/evidence/samplers.md."""

import numpy as np

from benchmarks.pool import print_row
from testbed.drawn import mild_chain
from testbed.rounds import KINDS, in_units, settled_share, suggested

SYSTEMS = 40

if __name__ == "__main__":
    for kind in KINDS:
        rng, false_warnings, unwarned, mended = np.random.default_rng(0), 0, [], []
        for _ in range(SYSTEMS):
            system, unit = (mild_chain(rng, int(rng.integers(2, 4))), rng.uniform(0.5, 2)), 10 ** rng.uniform(-2, 2)
            false_warnings += bool(in_units(kind, *system, 1).own_error)
            if not (bath := in_units(kind, *system, unit)).own_error:
                unwarned.append(settled_share(bath))
                continue
            bath = in_units(kind, *system, unit, **suggested(bath))
            assert not bath.own_error
            mended.append(settled_share(bath))
        cells = [
            f"{len(each)}: {min(shares):.2f} to {max(shares):.2f}, {max(times):,.0f} rounds"
            for each in (unwarned, mended)
            for shares, times in [zip(*each, strict=True)]
        ]
        print_row(kind, false_warnings, *cells)
