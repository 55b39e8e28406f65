"""The server under a lab's load, as rows of Markdown tables. Needs the `benchmarks` extra.

With the argument `headline` it takes under two minutes: 200 streams on SQLite, beside Optuna and the latest release.
"""

import asyncio
import os
import statistics
import sys
from tempfile import TemporaryDirectory

from benchmarks import load_optuna
from benchmarks.load_streams import decide, opened, report
from benchmarks.pool import print_row
from benchmarks.stores import Places, each_kind
from benchmarks.timing import print_machine, spread

STREAMS, ROUNDS = 200, 5


async def report_headline(places):
    """The three servers stay up, and take turns. Each round feeds another 200 of the 1,000 runs that are open."""
    rates, runs = {"This version": [], "The release": [], "Optuna's best": []}, STREAMS * ROUNDS
    with load_optuna.proxy(places) as best_rate, places.server() as server, places.released_server() as release:
        async with opened(server, runs) as ours, opened(release, runs) as released:
            for first in range(0, runs, STREAMS):
                for name, streams_of in (("This version", ours), ("The release", released)):
                    rate, _ = await decide(streams_of(range(first, first + STREAMS)), "Flat out", seconds=2)
                    rates[name].append(rate)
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
    asyncio.run(main())
