"""`gibbs-monitor`, which merges all the time, and fails at a chosen point once a file says so.

The file is in the folder that FAULT_FOLDER names, and has the name of its trap. The server that renames it springs it.
"""

import asyncio
import logging
import os
import random
import signal
import threading
import time
from pathlib import Path

from monitor_service.cli.app import main
from monitor_service.server import housekeeping, served_run
from monitor_service.server.handlers import Handlers
from monitor_service.store.postgres import PostgresStore
from monitor_service.store.sqlite import SqliteStore


def springs(trap, note=b""):
    path = Path(os.environ["FAULT_FOLDER"], trap)
    try:
        path.rename(draft := path.with_name("springing"))
    except FileNotFoundError:
        return False
    draft.write_bytes(note or str(os.getpid()).encode())
    draft.rename(path.with_name("sprung"))
    return True


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def fragile(execute):
    def wrapped(store, statement, *values):
        rows = statement.count("CAST(? AS TEXT)")
        if rows == 1 and Path(os.environ["FAULT_FOLDER"], "shared commit").exists():
            # So that others gather for the next commit.
            time.sleep(0.05)
        is_merge = statement.startswith("DELETE FROM entries") and "BETWEEN" in statement
        ends_migration = statement.startswith(("VACUUM", "UPDATE format"))
        is_migration = ends_migration or (statement.startswith("ALTER TABLE") and random.random() < 0.2)
        if is_merge and Path(os.environ["FAULT_FOLDER"], "frozen merge").exists():
            found = execute(store, statement, *values)
            if springs("frozen merge"):
                os.kill(os.getpid(), signal.SIGSTOP)
            return found
        traps = {"shared commit": rows > 1, "merge": is_merge, "migration": is_migration}
        if not any(is_due and springs(trap) for trap, is_due in traps.items()):
            return execute(store, statement, *values)
        # Within the statement if it takes that long, and otherwise just after it.
        threading.Timer(random.uniform(0, 0.001), die).start()
        execute(store, statement, *values)
        return die()

    return wrapped


async def push_and_withhold(handlers, request, push=Handlers._push):
    status = await push(handlers, request)
    if springs(f"answer to {request.name} {request.source}", status.SerializeToString()):
        await asyncio.Event().wait()
    return status


if __name__ == "__main__":
    housekeeping._TIDY_SECONDS, housekeeping._QUIET_SECONDS, housekeeping._BACKLOG = 0.1, 0.1, 3
    # The batches here are small, and faults must also meet those that are applied during their commit.
    served_run._EVENTS_WORTH_OVERLAP = 20
    Handlers._push = push_and_withhold
    for kind in (SqliteStore, PostgresStore):
        kind._execute = fragile(kind._execute)
    # A full disk takes the log with it.
    logging.raiseExceptions = False
    main()
