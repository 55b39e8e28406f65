"""Building circuits for 79 + 60 qubits, and attaching their results. Prints figures of docs/evidence/samplers.md."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.pool import print_row
from sampler_adapters import Bath, save_result
from sampler_adapters.physics import mixed_field_ising

ATTACH = """
import resource, sys, time
from sampler_adapters import attach
began = time.perf_counter()
status = attach(sys.argv[1], goal="steady", starts="hot,cold", progress=False, keep_record=False).status
print(f"{status.events:,} | {time.perf_counter() - began:.1f} s | {resource.getrusage(0).ru_maxrss / 2**20:.2f} GiB")
"""


class Pub:
    def __init__(self, bits: np.ndarray) -> None:
        self.data, self.metadata = {"after": bits}, {}


def attach_row(folder: Path, schedules: int, shots: int) -> None:
    rng, design = np.random.default_rng(0), Bath(mixed_field_ising(79, "chain"), beta=1, ancillas=60).design
    draws = design.schedules(32, schedules, rng)
    bits = draws.before.reshape(schedules, 1, -1).astype(bool) ^ (rng.random((schedules, shots, 32 * 60), "f") < 0.3)
    save_result(Pub(bits), folder / "job.json", design.manifest(draws).model_copy(update={"start": "hot"}))
    done = subprocess.run(
        [sys.executable, "-c", ATTACH, folder / "job.json"], stdout=subprocess.PIPE, text=True, check=True
    )
    print_row(f"{schedules:,} × {shots:,}", done.stdout.strip())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for shape in ((25, 100), (100, 100), (200, 100), (1, 10_000)):
            attach_row(Path(folder), *shape)
    began = time.perf_counter()
    Bath(mixed_field_ising(79, "chain"), beta=1, ancillas=60, backend="fake_fez").pubs(32, 200, seed=0)
    print_row("79 + 60 qubits, 32 rounds, 200 schedules for each of two starts", f"{time.perf_counter() - began:.0f} s")
