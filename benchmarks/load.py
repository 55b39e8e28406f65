"""The server under a lab's load, as Markdown tables. Needs the `benchmarks` extra."""

import asyncio
import os
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import load_optuna, load_replay, load_streams
from benchmarks.timing import print_machine


def main():
    # Optuna's channel would send loopback traffic to http_proxy.
    os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
    print_machine("grpcio", "protobuf", "optuna")
    print(f"Load average at the start: {os.getloadavg()[0]:.1f}")
    with TemporaryDirectory() as folder:
        load_optuna.report(Path(folder))
        load_replay.report(Path(folder))
        asyncio.run(load_streams.report(Path(folder)))


if __name__ == "__main__":
    main()
