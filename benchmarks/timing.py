"""What the benchmarks share: their record, and the line that says where they ran."""

import platform
from importlib.metadata import version

import numpy as np

from monitor_service import EventBatch, RunConfig
from sampler_adapters.physics.cores import available_cores

# A tolerance out of reach keeps the rule at work for the whole record.
CONFIG = RunConfig(beta=1, sigma_e=1, tolerance=1e-9)


def batches(events, size, seed=0):
    """A healthy record with labels and steps, made a batch at a time."""
    rng, step = np.random.default_rng(seed), 0
    for _ in range(events // size):
        steps = step + rng.geometric(0.005, size).cumsum()
        step = int(steps[-1])
        yield EventBatch(rng.normal(-0.5, 1, size), rng.integers(6, size=size), steps)


def print_machine(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", *packages))
    print(f"{available_cores()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")


def spread(ratios):
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
