"""The long fault run. It fails at the first event or status that is wrong. An argument sets the seed."""

import logging
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import print_machine
from testbed.faults.harness import CRASH, DROP, FORK, KILL, TERM, fault_run
from testbed.postgres import Postgres

COLUMNS = (KILL, CRASH, DROP, TERM, FORK, "failed pushes", "runs", "stops", "events", "statuses")


def report(title, **plan):
    began = time.monotonic()
    with TemporaryDirectory() as folder:
        counts = fault_run(Path(folder), **plan)
    cells = " | ".join(f"{counts[column]:,}" for column in COLUMNS)
    print(f"| {title} | {cells} | {time.monotonic() - began:.0f} s |", flush=True)


def main(seed=0):
    # The clients would report each outage.
    logging.getLogger("monitor_service.client").setLevel(logging.ERROR)
    print_machine("grpcio", "psycopg")
    print(f"| Store | {' | '.join(COLUMNS)} | Time |\n{'|---' * (len(COLUMNS) + 2)}|")
    with Postgres() as postgres:
        report(
            "PostgreSQL, 2 replicas",
            seed=seed,
            rounds=6,
            faults={KILL: 3, CRASH: 2, DROP: 20, TERM: 2, FORK: 1},
            postgres=postgres,
        )
    report("SQLite", seed=seed, rounds=3, faults={KILL: 3, DROP: 17, TERM: 2, FORK: 1})


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
