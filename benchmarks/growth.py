"""A server's resident memory and total time, as one run grows from a million events to ten million. Linux only."""

import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import MonitorClient
from testbed.processes import ServerProcess

BATCH = 10_000


def memory(server, key):
    return 1024 * int(re.search(rf"{key}:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1])


def feed(client, name, config, events):
    with client.open_run(name, config) as run:
        for batch in batches(events, BATCH):
            run.record_batch(batch)
            run.flush()


def measure(events, config=CONFIG):
    with (
        TemporaryDirectory() as folder,
        ServerProcess(Path(folder) / "runs.db") as server,
        MonitorClient(server.address) as client,
    ):
        # Threads, buffers and SQLite's page cache are paid for once, not per event.
        feed(client, "warm-up", config, 20 * BATCH)
        before, began = memory(server, "VmRSS"), time.perf_counter()
        feed(client, "run", config, events)
        seconds = time.perf_counter() - began
        end, peak = ((memory(server, key) - before) / events for key in ("VmRSS", "VmHWM"))
    print(f"{events:>10,} events: {seconds:5.2f} s, {end:.1f} bytes an event at the end and {peak:.1f} at the peak")
    return seconds


def main():
    print_machine("grpcio")
    small, large = measure(10**6), measure(10**7)
    print(f"ten times the events take {large / small:.1f} times as long")
    print("With a checkpoint at every event:")
    measure(10**6, CONFIG.replace(check_every=1, check_growth=0))


if __name__ == "__main__":
    main()
