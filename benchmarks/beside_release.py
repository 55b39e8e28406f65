"""Checkpoints and durable ingest, beside the latest release. Prints rows of docs/evidence/benchmarks.md.

The two take turns, each in a process of its own. Each time is the least of its rounds, since a busy host only
ever adds time. A second copy of the release shows the noise.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from tests.release.code import LATEST, ROOT, unpack_release

ROUNDS = 12
# It may use only what the release has.
WORK = """
import json, logging, sys, tempfile, time
import numpy as np
from monitor_service import *

logging.disable()
rng, seconds = np.random.default_rng(0), {}
chain = RunConfig(beta=1, sigma_e=1, tolerance=1e-9)

rule = ChainRule(chain.replace(check_growth=0))
rule.push(EventBatch(rng.normal(-0.5, 1, 10**6)))
batches = [EventBatch(rng.normal(-0.5, 1, 50)) for _ in range(1500)]
began = time.perf_counter()
for batch in batches:
    rule.push(batch)
seconds["A checkpoint at a million events"] = time.perf_counter() - began

def groups(start):
    step = np.tile(np.arange(1, 65, 2), 250)
    return GroupBatch(rng.normal(-0.125, 1, len(step)), step=step, size=[32] * 250, depth=64, start=start)

never = {"beta": 1, "sigma_e": 0.5, "rate": "metropolis", "consecutive_passes": 10**6, "base_depth": 64}
cases = {
    "Ingest of a chain, 100 events a batch": (chain, [EventBatch(rng.normal(-0.5, 1, 100)) for _ in range(500)]),
    "Ingest of a chain, 10,000 a batch": (chain, [EventBatch(rng.normal(-0.5, 1, 10**4)) for _ in range(100)]),
}
for goal in ("balance", "temperature", "steady"):
    config = RunConfig(**never, goal=goal, starts="hot=1,cold=-1")
    cases[f"Ingest of an ensemble, `{goal}`"] = config, [groups(start) for start in ("hot", "cold") * 30]
with tempfile.TemporaryDirectory() as folder, EmbeddedMonitor(store=f"{folder}/runs.db") as monitor:
    with MonitorClient(monitor.address, spool=folder) as client:
        for name, (config, batches) in cases.items():
            with client.open_run(None, config) as run:
                run.record_batch(batches[0])
                run.flush()
                began = time.perf_counter()
                for batch in batches[1:]:
                    run.record_batch(batch)
                    run.flush()
                seconds[name] = time.perf_counter() - began
print(json.dumps(seconds))
"""


def seconds(source: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run([sys.executable, "-c", WORK], cwd=source, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    print_machine("grpcio")
    with TemporaryDirectory() as folder:
        release = unpack_release(LATEST, Path(folder)).folder
        rounds = [[seconds(source) for source in (release, ROOT, release)] for _ in range(ROUNDS)]
    print_row("Work", "Time, over the release's", "The release, over itself")
    for name in rounds[0][0]:
        before, ours, after = np.array([[each[name] for each in turns] for turns in rounds]).T
        print_row(name, f"{ours.min() / np.sqrt(before.min() * after.min()):.2f}", f"{after.min() / before.min():.2f}")
