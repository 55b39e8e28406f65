"""Ingest with and without a page open on the run, in alternate seconds on one server.

The poller makes the page's request, at the page's rate. A browser's own work is left out: it can be on another machine.
"""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count, cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc

from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import EventBatch, MonitorClient
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire
from testbed.calls import fetch
from testbed.processes import ServerProcess

SIZES = [100, 10_000]
PAIRS = 6
POLL_SECONDS = 1.0


def requests(size):
    """Without end. Joined messages merge, so events are serialised once. They lack steps, which cannot repeat."""
    bodies = [
        pb.PushEventsRequest(**batch_to_wire(EventBatch(batch.omega, batch.label))).SerializeToString()
        for batch in batches(200_000, size)
    ]
    for first, body in zip(count(0, size), cycle(bodies)):
        yield pb.PushEventsRequest(name="run", first_index=first).SerializeToString() + body


def poll(server):
    began = time.perf_counter()
    with fetch(f"http://{server.http_address}/api/run?name=run") as response:
        return len(response.read()), time.perf_counter() - began


def measure(server, channel, size):
    push, source = channel.unary_unary("/monitor_service.v1.MonitorService/PushEvents"), requests(size)

    def rate():
        began, events = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < POLL_SECONDS:
            push(next(source))
            events += size
        return events / elapsed

    rate()
    rates, polls = {False: [], True: []}, []
    with ThreadPoolExecutor(1) as page:
        for pair in range(PAIRS):
            # The order alternates, since a run speeds up as its checkpoints thin out.
            for watched in (False, True) if pair % 2 else (True, False):
                if watched:
                    polls.append(page.submit(poll, server))
                rates[watched].append(rate())
    ratios = sorted(watched / alone for watched, alone in zip(rates[True], rates[False], strict=True))
    length, seconds = (statistics.median(column) for column in zip(*(done.result() for done in polls), strict=True))
    print(
        f"{size:>6,} {statistics.median(rates[False]):>17,.0f} {statistics.median(rates[True]):>12,.0f}  "
        f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})    "
        f"{length / 1000:.0f} kB, {1000 * seconds:.0f} ms"
    )


def main():
    print_machine("grpcio", "protobuf")
    print(" batch  alone (events/s)  with a page  ratio (median, range)  a poll")
    for size in SIZES:
        with TemporaryDirectory() as folder, ServerProcess(Path(folder) / "runs.db") as server:
            with MonitorClient(server.address) as client:
                client.open_run("run", CONFIG).close()
            with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
                measure(server, channel, size)


if __name__ == "__main__":
    main()
