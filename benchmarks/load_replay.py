"""A small run's pushes, while the server replays a large one."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from benchmarks.load_streams import BATCH, percentiles
from benchmarks.timing import CONFIG, batches
from monitor_service import MonitorClient
from monitor_service.store.places import open_store
from testbed.direct import Direct
from testbed.processes import ServerProcess

LARGE = 3_000_000


def _fill(path):
    """Leaves a summary, so that the server does not start the replay before it is asked."""
    with closing(open_store(str(path))) as store:
        run = Direct(store).open("large", CONFIG)
        for number, batch in enumerate(batches(LARGE, 10_000)):
            run.push(number * 10_000, batch)
        run.unload()


def _push_seconds(run, batch):
    began = time.perf_counter()
    run.record_batch(batch)
    run.flush()
    return time.perf_counter() - began


def report(folder):
    _fill(folder / "replay.db")
    with (
        ServerProcess(folder / "replay.db") as server,
        MonitorClient(server.address) as client,
        client.open_run("small", CONFIG) as run,
        ThreadPoolExecutor(1) as pool,
    ):
        record = batches(10**9, BATCH)
        alone = [_push_seconds(run, next(record)) for _ in range(300)]
        replay, beside, began = pool.submit(client.get_run, "large", detail=True), [], time.perf_counter()
        while not replay.done():
            beside.append(_push_seconds(run, next(record)))
        seconds = time.perf_counter() - began
        assert replay.result().status.events == LARGE
    print("\n| A small run | Pushes | p50 | p99 |\n|---|---|---|---|")
    print(f"| Alone | {len(alone):,} | {percentiles(alone)} |")
    print(f"| During a replay of {LARGE:,} events ({seconds:.1f} s) | {len(beside):,} | {percentiles(beside)} |")
