"""The server under a lab's load, as rows of Markdown tables. Needs the `benchmarks` extra."""

import asyncio
import os

from benchmarks import load_optuna, load_streams
from benchmarks.stores import each_kind
from benchmarks.timing import print_machine


async def main():
    # Optuna's channel would send loopback traffic to http_proxy.
    os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
    print_machine("grpcio", "protobuf", "optuna")
    for places in each_kind():
        ours = await load_streams.report(places)
        print(f"200 streams get {ours / load_optuna.best_rate(places):.1f} times Optuna's best")


if __name__ == "__main__":
    asyncio.run(main())
