"""Samplers in processes of their own, which end without closing their runs."""

import signal
import subprocess
import sys

import numpy as np

from monitor_service import MonitorClient
from monitor_service.model.batches import join

TERMINATED = """
import sys, time
import numpy as np
from monitor_service import MonitorClient, RunConfig
address, spool, name, seed, events = sys.argv[1:]
run = MonitorClient(address, spool=spool).open_run(name, RunConfig(center=0), flush_interval=60)
for omega in np.random.default_rng(int(seed)).normal(size=int(events)).tolist():
    run.record(omega)
print("recorded", flush=True)
time.sleep(60)
"""
FORKING = """
import multiprocessing, sys
from monitor_service import MonitorClient, RunConfig
address, spool, name, seeds = sys.argv[1:]
client, config = MonitorClient(address, spool=spool), RunConfig(kind="ensemble", center=0)
def work(seed):
    client.open_run(name, config, flush_interval=60).record_group([seed], step=[1], depth=1)
work(-1)
with multiprocessing.get_context("fork").Pool(2) as pool:
    pool.map(work, range(int(seeds)))
"""


def terminate_a_sampler(server, spool, name, rng, meanwhile):
    """SIGTERM to a sampler with a full buffer, within the context `meanwhile`. Returns its events."""
    seed, events = rng.getrandbits(32), rng.randrange(1, 30_000)
    words = [sys.executable, "-c", TERMINATED, *map(str, (server.address, spool, name, seed, events))]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as sampler:
        assert sampler.stdout.readline() == "recorded\n"
        with meanwhile:
            sampler.terminate()
            assert sampler.wait(60) == -signal.SIGTERM
    assert _stored(server, spool, name) == np.random.default_rng(seed).normal(size=events).tolist()
    return events


def fork_workers(server, spool, name, rng):
    """A pool of forked workers feeds one ensemble. Returns its events."""
    seeds = rng.randrange(2, 12)
    subprocess.run(
        [sys.executable, "-c", FORKING, *map(str, (server.address, spool, name, seeds))], check=True, timeout=120
    )
    assert sorted(_stored(server, spool, name)) == list(range(-1, seeds))
    return seeds + 1


def _stored(server, spool, name):
    with MonitorClient(server.address, spool=spool) as client:
        client.send_unsent()
        return join(list(client.read_events(name))).omega.tolist()
