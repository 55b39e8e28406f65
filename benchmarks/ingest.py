"""Durable ingest over loopback, beside a server that only commits the same bytes. One client, one batch in flight."""

import statistics
import subprocess
import sys
import time

import grpc

from benchmarks.pool import print_row
from benchmarks.stores import each_kind
from benchmarks.timing import CONFIG, batches, print_machine, spread
from monitor_service import MonitorClient
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire

# Events in a batch, and in the run. Checkpoints are densest early on, so the run's length matters.
CASES = [(100, 200_000), (10_000, 1_000_000), (10_000, 10_000_000)]
ROUNDS = 5


def events_per_second(address, requests, events):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        push = channel.unary_unary("/monitor_service.v1.MonitorService/PushEvents")
        grpc.channel_ready_future(channel).result(10)
        began = time.perf_counter()
        for request in requests:
            push(request)
        return events / (time.perf_counter() - began)


def monitor_rate(places, requests, events):
    with places.server() as server, MonitorClient(server.address) as client:
        client.open_run("run", CONFIG).close()
        rate = events_per_second(server.address, requests, events)
        assert client.get_run("run").status.events == events
        return rate


def baseline_rate(places, requests, events):
    arguments = [sys.executable, "-m", "benchmarks.commit_only", places.new()]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as server:
        try:
            return events_per_second(f"127.0.0.1:{int(server.stdout.readline())}", requests, events)
        finally:
            server.kill()


def report(places, size, events):
    requests = [
        pb.PushEventsRequest(name="run", first_index=number * size, **batch_to_wire(batch)).SerializeToString()
        for number, batch in enumerate(batches(events, size))
    ]
    pairs = [[rate(places, requests, events) for rate in (monitor_rate, baseline_rate)] for _ in range(ROUNDS)]
    ours = statistics.median(first for first, _ in pairs)
    print_row(
        places.title, f"{size:,}", f"{events:,}", f"{ours:,.0f}", spread([first / second for first, second in pairs])
    )


def main():
    print_machine("grpcio", "protobuf")
    print_row("Store", "Events in a batch", "In the run", "Events a second", "Ratio to the baseline (range)")
    for places in each_kind():
        for case in CASES:
            report(places, *case)


if __name__ == "__main__":
    main()
