"""Opening a store by its place, and copying one to another."""

import re
from collections.abc import Iterator
from pathlib import Path

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_RUNS
from monitor_service.store.contract import Append, Store, StoredRun
from monitor_service.store.entries import checked_entries, encode
from monitor_service.store.sqlite import SqliteStore


def is_url(place: str) -> bool:
    return "://" in place


def open_store(place: str) -> Store:
    """A SQLite file or a PostgreSQL URL. The store is created if it is absent."""
    if re.match(r"postgres(ql)?://", place):
        from monitor_service.store.postgres import PostgresStore

        return PostgresStore(place)
    # Not repeated, since it may hold a password.
    if is_url(place) or "password=" in place:
        raise InvalidInputError(
            "the store must be a file's path, or a URL that starts with postgresql://", field="store"
        )
    return SqliteStore(place)


def check_exists(place: str) -> None:
    if not is_url(place) and not Path(place).expanduser().is_file():
        raise InvalidInputError(f"there is no store at {place}", field="store")


def every_run(store: Store) -> Iterator[StoredRun]:
    after = ""
    while page := store.list_runs(after, 500):
        yield from page
        after = page[-1].name


def copy_store(source: Store, target: Store) -> tuple[int, int]:
    """Copy every run, or none if one fails. Returns how many were copied, and how many were there already."""
    copied = present = 0
    with target.transaction(is_patient=True):
        for run in every_run(source):
            held = target.create_run(run._replace(writer=""), MAX_RUNS)
            if held is None or held.id != run.id or held.entries not in (0, run.entries):
                problem = "is full" if held is None else f"has another run named {run.name!r}"
                raise InvalidInputError(f"{target.name} {problem}; nothing was copied")
            if held.entries:
                present += 1
                continue
            for entry, batch in checked_entries(source, run, 0):
                # Encoded anew, since a server may merge the source's entries while they are read.
                target.append([Append(run.id, entry._replace(payload=encode(batch)))])
            if run.decision is not None:
                target.save_decision(run.id, run.decision)
            if run.summary is not None:
                target.save_summary(run.id, run.summary, run.summary_entries, run.last_event_at)
            copied += 1
    return copied, present
