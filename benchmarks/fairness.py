"""A small run beside other runs' long work, as ratios to the same run alone on the same server."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import numpy as np

from benchmarks.pool import print_row
from benchmarks.stores import each_kind
from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import MonitorClient
from monitor_service.store.locations import open_store
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import batch_to_wire
from testbed.direct import Direct

LARGE, SMALL, SMALL_RUNS, SECONDS = 30_000_000, 20_000, 60, 5
# About another centre, a record is off target. No checkpoint of it can be skipped, so this is the dearest kind of run.
EVERY_EVENT = CONFIG.replace(check_every=1, check_growth=0, beta=2)


def fill(place):
    """Leaves summaries, so that the server starts no replay before it is asked."""
    with closing(open_store(place)) as store:
        server = Direct(store)
        for name, events in {"large": LARGE, **{f"small-{n}": SMALL for n in range(2 * SMALL_RUNS)}}.items():
            run, size = server.open(name, CONFIG), min(events, 100_000)
            for number, batch in enumerate(batches(events, size)):
                run.push(number * size, batch)
            run.unload()
        server.compact()


def timed_pushes(stub, name, size):
    for number, batch in enumerate(batches(10**9, size)):
        request = pb.PushEventsRequest(name=name, first_index=number * size, **batch_to_wire(batch))
        began = time.perf_counter()
        stub.PushEvents(request)
        yield time.perf_counter() - began


def first_answers(stub, numbers):
    """Each must load its run."""
    for number in numbers:
        began = time.perf_counter()
        stub.PushEvents(pb.PushEventsRequest(name=f"small-{number}", first_index=SMALL))
        yield time.perf_counter() - began


def within(seconds, waits):
    end = time.perf_counter() + seconds
    return list(itertools.takewhile(lambda _: time.perf_counter() < end, waits))


def compare(places, title, alone, beside):
    cells = [f"{1000 * np.percentile(waits, p):,.1f} ms" for waits in (alone, beside) for p in (50, 99)]
    ratio = np.percentile(beside, 99) / np.percentile(alone, 99)
    print_row(places.title, title, *cells, f"{ratio:.1f}", f"{1000 * max(beside):,.0f} ms", len(beside))


def beside_dense_runs(client, stub, pushes, size):
    done = threading.Event()

    def feed(name):
        client.open_run(name, EVERY_EVENT).close()
        all(not done.is_set() for _ in timed_pushes(stub, name, size))

    with ThreadPoolExecutor(8) as pool:
        feeding = [pool.submit(feed, f"dense-{size}-{n}") for n in range(8)]
        time.sleep(0.5)
        waits = within(SECONDS, pushes)
        done.set()
        for each in feeding:
            each.result()
    return waits


def report(places):
    fill(place := places.new())
    with (
        places.server(place) as server,
        MonitorClient(server.address) as client,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
        ThreadPoolExecutor(1) as pool,
    ):
        stub = MonitorServiceStub(channel)
        client.open_run("pushed", CONFIG).close()
        pushes = timed_pushes(stub, "pushed", 100)
        alone = within(SECONDS, pushes)
        for size in (100, 10_000):
            title = f"A push, beside 8 runs that check at every event, in batches of {size:,}"
            compare(places, title, alone, beside_dense_runs(client, stub, pushes, size))

        loading_alone = list(first_answers(stub, range(SMALL_RUNS)))
        replay, loading, beside = pool.submit(client.get_run, "large", detail=True), [], []
        time.sleep(0.05)
        for seconds in first_answers(stub, range(SMALL_RUNS, 2 * SMALL_RUNS)):
            if replay.done():
                break
            loading.append(seconds)
            beside += itertools.islice(pushes, 5)
        assert replay.result().status.events == LARGE
        compare(places, f"A push, while {LARGE:,} events are replayed", alone, beside)
        compare(places, f"The first answer of a run of {SMALL:,}, likewise", loading_alone, loading)

        size, deleting = places.disk_bytes(place), pool.submit(client.delete_run, "large")
        compare(places, "A push, while that large run is deleted", alone, within(2 * SECONDS, pushes))
        deleting.result()
        print(f"The store went from {size / 2**20:.0f} MiB to {places.disk_bytes(place) / 2**20:.0f} MiB")


if __name__ == "__main__":
    print_machine("grpcio")
    print_row("Store", "Case", "Alone: p50", "p99", "Beside: p50", "p99", "Ratio at p99", "Longest", "Calls")
    for each in each_kind():
        report(each)
