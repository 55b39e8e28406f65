"""A month's use, compressed: 10,000 runs come and go on one server, and each tenth of them is reported.

Eight samplers open a run, feed it 20 batches of 100 events, and end it. Every hundredth run gets 100,000 events more.
A third of the runs are deleted, and the server retires the rest. It is scraped once a second.
"""

import itertools
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil

from benchmarks.load_streams import percentiles, scrape_seconds
from benchmarks.pool import print_row
from benchmarks.stores import each_kind
from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import EventBatch
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import batch_to_wire, config_to_wire
from testbed.direct import query

RUNS, PARTS, SAMPLERS = 10_000, 10, 8
OPTIONS = ("--idle-seconds", 2, "--metrics-expiry", 5, "--retain-days", 20 / 86_400)
RECORD = list(batches(102_000, 100))
SMALL, LARGE = [batch_to_wire(batch) for batch in RECORD[:20]], batch_to_wire(EventBatch.join(RECORD[20:]))


def live(stub, number):
    """Returns the times of its small pushes."""
    name, waits = f"run-{number}", []
    stub.OpenRun(pb.OpenRunRequest(name=name, config=config_to_wire(CONFIG)))
    for at, body in enumerate(SMALL):
        began = time.perf_counter()
        stub.PushEvents(pb.PushEventsRequest(name=name, first_index=100 * at, **body))
        waits.append(time.perf_counter() - began)
    if number % 100 == 0:
        stub.PushEvents(pb.PushEventsRequest(name=name, first_index=2000, **LARGE))
    assert stub.CancelRun(pb.CancelRunRequest(name=name)).run.status.events == (2000 if number % 100 else 102_000)
    if number % 3 == 0:
        stub.DeleteRun(pb.DeleteRunRequest(name=name))
    return waits


def report(places):
    place, done, scrapes = places.new(), threading.Event(), []
    with (
        places.server(place, *OPTIONS) as server,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
        ThreadPoolExecutor(SAMPLERS + 1) as pool,
    ):

        def scrape():
            while not done.wait(1):
                scrapes.append(scrape_seconds(server))

        stub, scraping = MonitorServiceStub(channel), pool.submit(scrape)
        try:
            for first in range(0, RUNS, RUNS // PARTS):
                waits = list(itertools.chain(*pool.map(lambda n: live(stub, n), range(first, first + RUNS // PARTS))))
                memory = psutil.Process(server.process.pid).memory_info().rss
                sizes = (f"{size / 2**20:.0f} MiB" for size in (memory, places.disk_bytes(place)))
                held, scrape_time = query(place, "SELECT count(*) FROM runs")[0][0], statistics.median(scrapes[-10:])
                cells = percentiles(waits), f"{1000 * scrape_time:.0f} ms", *sizes, held
                print_row(places.title, f"{first + RUNS // PARTS:,}", *cells)
        finally:
            done.set()
        scraping.result()


if __name__ == "__main__":
    print_machine("grpcio")
    print_row("Store", "Runs so far", "Push: p50", "p99", "Scrape", "Memory", "Disk", "Runs stored")
    for each in each_kind():
        report(each)
