"""Durable ingest over loopback, beside a server that only commits the same bytes. One client, one batch in flight.

With the argument `headline` it takes under a minute: batches of 10,000 on SQLite, with the latest release as well.
"""

import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import grpc

from benchmarks.pool import print_row
from benchmarks.stores import Places, each_kind
from benchmarks.timing import CONFIG, batches, print_machine, spread
from monitor_service import MonitorClient
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire

# Events in a batch, and in the run. Checkpoints are densest early on, so the run's length matters.
CASES = [(100, 200_000), (10_000, 1_000_000), (10_000, 10_000_000)]
ROUNDS, HEADLINE_ROUNDS = 5, 9


def requests_for(name, size, events):
    return [
        pb.PushEventsRequest(name=name, first_index=number * size, **batch_to_wire(batch)).SerializeToString()
        for number, batch in enumerate(batches(events, size))
    ]


def events_per_second(address, requests, events):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        push = channel.unary_unary("/monitor_service.v1.MonitorService/PushEvents")
        grpc.channel_ready_future(channel).result(10)
        began = time.perf_counter()
        for request in requests:
            push(request)
        return events / (time.perf_counter() - began)


def monitor_rate(server, name, requests, events):
    with MonitorClient(server.address) as client:
        client.open_run(name, CONFIG).close()
        rate = events_per_second(server.address, requests, events)
        assert client.get_run(name).status.events == events
        return rate


@contextmanager
def baseline_address(places):
    arguments = [sys.executable, "-m", "benchmarks.commit_only", places.new()]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as server:
        try:
            yield f"127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def print_rates(title, size, events, rates, baselines):
    ratios = [rate / baseline for rate, baseline in zip(rates, baselines, strict=True)]
    print_row(title, f"{size:,}", f"{events:,}", f"{statistics.median(rates):,.0f}", spread(ratios))


def report(places, size, events):
    requests, rates, baselines = requests_for("run", size, events), [], []
    for _ in range(ROUNDS):
        with places.server() as server:
            rates.append(monitor_rate(server, "run", requests, events))
        with baseline_address(places) as address:
            baselines.append(events_per_second(address, requests, events))
    print_rates(places.title, size, events, rates, baselines)


def report_headline(places, size=10_000, events=1_000_000):
    """The three servers stay up, and take turns with a new run in each round."""
    rates, released, baselines = [], [], []
    with places.server() as server, places.released_server() as release, baseline_address(places) as address:
        for name in map(str, range(HEADLINE_ROUNDS)):
            requests = requests_for(name, size, events)
            rates.append(monitor_rate(server, name, requests, events))
            baselines.append(events_per_second(address, requests, events))
            released.append(monitor_rate(release, name, requests, events))
    print_rates("SQLite", size, events, rates, baselines)
    print_rates("SQLite, the release", size, events, released, baselines)


def main():
    print_machine("grpcio", "protobuf")
    print_row("Store", "Events in a batch", "In the run", "Events a second", "Ratio to the baseline (range)")
    if "headline" in sys.argv:
        with TemporaryDirectory() as folder:
            report_headline(Places(folder))
        return
    for places in each_kind():
        for case in CASES:
            report(places, *case)


if __name__ == "__main__":
    main()
