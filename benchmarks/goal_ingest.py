"""A server's speed under each goal beside that under `balance`, and its memory as the groups grow."""

import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.pool import print_row
from monitor_service import EnsembleRule, MonitorClient, RunConfig
from testbed.held import SETTINGS, thermal_shots
from testbed.processes import ServerProcess

BATCHES, GROUPS, DEPTH = 200, 250, 64
NEVER = {"consecutive_passes": 10**6, "base_depth": DEPTH, "kind": "ensemble"}
CONFIGS = {
    "balance, with no rate, as a baseline": RunConfig(beta=1, sigma_e=0.5, **NEVER),
    "balance, with a rate": RunConfig(**SETTINGS, **NEVER),
    "temperature": RunConfig(**SETTINGS, goal="temperature", starts="hot=1,cold=-1", **NEVER),
    "steady": RunConfig(goal="steady", starts="hot,cold", **NEVER),
}


def batches(config: RunConfig, count: int = BATCHES) -> list:
    rng, names = np.random.default_rng(0), config.start_names or (None,)
    return [thermal_shots(GROUPS, DEPTH, 1.0, rng).replace(start=names[at % len(names)]) for at in range(count)]


def seconds(client: MonitorClient, config: RunConfig) -> float:
    record = batches(config)
    with client.open_run(None, config) as run:
        began = time.perf_counter()
        for batch in record:
            run.record_batch(batch)
            run.flush()
        return time.perf_counter() - began


def held_bytes(config: RunConfig, count: int) -> int:
    record = batches(config, count)
    # Whatever is imported on first use does not count.
    EnsembleRule(config).push(record[0])
    tracemalloc.start()
    rule = EnsembleRule(config)
    for batch in record:
        rule.add(batch)
    rule.evaluate()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held


if __name__ == "__main__":
    logging.disable()
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(Path(folder) / "runs.db") as server,
        MonitorClient(server.address) as client,
    ):
        times = np.min([[seconds(client, config) for config in CONFIGS.values()] for _ in range(3)], axis=0)
    for (name, config), taken in zip(CONFIGS.items(), times, strict=True):
        print_row(
            name, f"{times[0] / taken:.2f}", *(f"{held_bytes(config, count) / 1e6:.1f} MB" for count in (200, 800))
        )
