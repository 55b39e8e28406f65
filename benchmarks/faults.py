"""The long fault run: 1,000 faults. It fails at the first event or status that is wrong. An argument sets the seed."""

import logging
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.pool import print_row
from benchmarks.timing import print_machine
from testbed.faults.harness import (
    COMMIT,
    CRASH,
    DROP,
    FAILOVER,
    FORK,
    FREEZE,
    FULL,
    KILL,
    LOSS,
    MERGE,
    MIGRATION,
    TERM,
    VANISH,
    fault_run,
)
from testbed.postgres import Postgres

ROUNDS = 10
ON_EITHER = {KILL: 4, COMMIT: 4, MERGE: 4, MIGRATION: 2, TERM: 1, FORK: 1, FREEZE: 1, LOSS: 3}


def counted(**plan):
    began = time.monotonic()
    with TemporaryDirectory() as folder:
        counts = fault_run(Path(folder), rounds=ROUNDS, **plan)
    counts["seconds"] = round(time.monotonic() - began)
    return counts


def main(seed=0):
    # The clients would report each outage.
    logging.getLogger("monitor_service.client").setLevel(logging.ERROR)
    print_machine("grpcio", "psycopg")
    with Postgres(spare=True) as postgres:
        shared = counted(seed=seed, faults=ON_EITHER | {CRASH: 2, FAILOVER: 1, VANISH: 1, DROP: 26}, postgres=postgres)
    embedded = counted(seed=seed, faults=ON_EITHER | {FULL: 5, DROP: 25})
    print_row("", "PostgreSQL, 2 replicas", "SQLite")
    for name in shared | embedded:
        print_row(name, f"{shared[name]:,}", f"{embedded[name]:,}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
