"""The server under a lab's load, as rows of Markdown tables. Needs the `benchmarks` extra.

With the argument `headline` it takes under three minutes: 200 streams on SQLite, beside Optuna and the latest release.
"""

import os
import statistics
import sys
import time
from tempfile import TemporaryDirectory

import psutil
import uvloop

from benchmarks import load_optuna
from benchmarks.load_streams import decide, opened, report
from benchmarks.pool import print_row
from benchmarks.stores import Places, each_kind
from benchmarks.timing import print_machine, spread

STREAMS, ROUNDS = 200, 5
# A server starts to merge a run's entries within this long after its last push.
SECONDS_BEFORE_MERGING = 6


def wait_for_merges(*servers):
    """Merging takes a third as long as the pushes did, and would slow whoever has the next turn."""
    time.sleep(SECONDS_BEFORE_MERGING)
    for server in servers:
        while psutil.Process(server.process.pid).cpu_percent(0.5) > 5:
            pass


async def report_headline(places):
    """The three servers stay up, and take turns. Each round feeds another 200 of the 1,000 runs that are open."""
    rates, runs = {"This version": [], "The release": [], "Optuna's best": []}, STREAMS * ROUNDS
    with load_optuna.proxy(places) as best_rate, places.server() as server, places.released_server() as release:
        async with opened(server, runs) as ours, opened(release, runs) as released:
            for first in range(0, runs, STREAMS):
                for name, streams_of in (("This version", ours), ("The release", released)):
                    rate, _ = await decide(streams_of(range(first, first + STREAMS)), "Flat out", seconds=2)
                    rates[name].append(rate)
                wait_for_merges(server, release)
                rates["Optuna's best"].append(best_rate(seconds=1))
    print_row("Server", "Decisions a second", "Ratio to Optuna's best (range)")
    for name, each in rates.items():
        ratios = [rate / peer for rate, peer in zip(each, rates["Optuna's best"], strict=True)]
        print_row(name, f"{statistics.median(each):,.0f}", spread(ratios))


async def main():
    # Optuna's channel would send loopback traffic to http_proxy.
    os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
    print_machine("grpcio", "protobuf", "optuna")
    if "headline" in sys.argv:
        with TemporaryDirectory() as folder:
            await report_headline(Places(folder))
        return
    for places in each_kind():
        ours = await report(places)
        with load_optuna.proxy(places) as best_rate:
            print(f"200 streams get {ours / best_rate(seconds=3):.1f} times Optuna's best")


if __name__ == "__main__":
    # The quicker loop leaves more of the shared cores to the servers.
    uvloop.run(main())
