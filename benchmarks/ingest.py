"""Durable ingest over loopback, beside a server that only commits the same bytes. One client, one batch in flight."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc

from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import MonitorClient
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.events import batch_to_wire
from testbed.processes import ServerProcess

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


def monitor_rate(folder, requests, events):
    with ServerProcess(folder / "monitor.db") as server, MonitorClient(server.address) as client:
        client.open_run("run", CONFIG).close()
        rate = events_per_second(server.address, requests, events)
        assert client.get_run("run").status.events == events
        return rate


def baseline_rate(folder, requests, events):
    arguments = [sys.executable, "-m", "benchmarks.commit_only", folder / "baseline.db"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as server:
        try:
            return events_per_second(f"127.0.0.1:{int(server.stdout.readline())}", requests, events)
        finally:
            server.kill()


def main():
    print_machine("grpcio", "protobuf")
    print("batch  run (events)  monitor (events/s)  commit only  ratio (median, range)")
    for size, events in CASES:
        requests = [
            pb.PushEventsRequest(name="run", first_index=number * size, **batch_to_wire(batch)).SerializeToString()
            for number, batch in enumerate(batches(events, size))
        ]
        pairs = []
        for _ in range(ROUNDS):
            with TemporaryDirectory() as folder:
                pairs.append([rate(Path(folder), requests, events) for rate in (monitor_rate, baseline_rate)])
        ours, theirs = (statistics.median(rates) for rates in zip(*pairs, strict=True))
        ratios = sorted(first / second for first, second in pairs)
        print(
            f"{size:>6,} {events:>12,} {ours:>19,.0f} {theirs:>12,.0f}  "
            f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )


if __name__ == "__main__":
    main()
