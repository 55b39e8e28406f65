"""What a user waits for, from the start of Python to the verdict, beside the release.

Prints rows of docs/evidence/benchmarks.md. Each run is a fresh process, on all the cores that it may use. A busy host
only ever adds time, so each figure is the least of its rounds. The release takes so long on the ring that it runs once
for each seed. A seed takes another number of events in each version, so those are shown too. An argument gives the
number of rounds.
"""

import os
import re
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from tests.release.code import LATEST, ROOT, Release, unpack_release

README = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
RING = """
from sampler_adapters import Simulator, run_sampler
from sampler_adapters.physics import mixed_field_ising

status = run_sampler(Simulator(mixed_field_ising(7), beta=1, sigma_e=0.5), goal="temperature", seed=SEED).status
assert status.converged
print(f"{status.events:,} events")
"""
SEEDS = (1, 2, 3)


def seconds(code, program, cache):
    """The seconds of CPU and of the clock that a program takes with this cache for Numba, and its first line."""
    os.environ["NUMBA_CACHE_DIR"] = str(cache)
    before, began = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    verdict = code.run(program, timeout=None).splitlines()[0]
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.perf_counter() - began, verdict


def least(runs):
    return np.min([run[:2] for run in runs], axis=0)


def report(name, ours, theirs):
    cells = ((f"{own:.1f}", f"{other:.1f}", f"{other / own:.1f}") for own, other in zip(ours, theirs, strict=True))
    print_row(name, *(cell for three in cells for cell in three))


def report_ring(codes, cache, rounds):
    programs, totals = [RING.replace("SEED", str(seed)) for seed in SEEDS], np.zeros((2, 2))
    # This compiles the banded loop.
    seconds(codes[0], programs[0], cache)
    for seed, program in zip(SEEDS, programs, strict=True):
        ours, theirs = [seconds(codes[0], program, cache) for _ in range(rounds)], seconds(codes[1], program, cache)
        report(f"The ring of 7, seed {seed}: {ours[0][2]}, and {theirs[2]} in the release", least(ours), theirs[:2])
        totals += least(ours), theirs[:2]
    report("All the seeds together", *totals)


def main(rounds=3):
    print_machine("numba")
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        codes = Release(ROOT), unpack_release(LATEST, folder)
        for code in codes:
            # Installing compiles Python's own files.
            code.run("from sampler_adapters import Simulator, run_sampler")
        caches = [folder / f"cache-{turn}" for turn in range(rounds)]
        # The two take turns, and fill each cache on the first pass.
        passes = [[[seconds(code, README, cache) for code in codes] for cache in caches] for _ in range(2)]
        cold, warm = (np.array([least(runs) for runs in zip(*each, strict=True)]) for each in passes)
        print_row("Work", "CPU, s", "The release", "Ratio", "Clock, s", "The release", "Ratio")
        report("The README's example, the first time", *cold)
        report("The same, later", *warm)
        report("The difference, which is compiling", *(cold - warm))
        report_ring(codes, caches[0], rounds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
