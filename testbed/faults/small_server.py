"""`gibbs-monitor`, with the two limits lowered that would take minutes or gigabytes to reach."""

import sqlite3
from functools import partial

from monitor_service.cli.app import main
from monitor_service.model import position
from monitor_service.server import served_run

RUN_EVENTS = 1_000_100
SOURCES = 5

if __name__ == "__main__":
    position.MAX_RUN_EVENTS, served_run.MAX_SOURCES = RUN_EVENTS, SOURCES
    # Tests keep requests waiting by locking the store, for however long a busy machine needs.
    sqlite3.connect = partial(sqlite3.connect, timeout=120)
    main()
