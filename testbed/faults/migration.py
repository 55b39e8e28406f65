"""A store of the first format, in either database."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import psycopg

from monitor_service.store.locations import every_run, open_store
from monitor_service.store.sql import schema
from testbed.direct import query

RELEASED = Path(__file__).parents[2] / "tests" / "store" / "formats" / "1.sqlite"
_COLUMNS = {
    "runs": "id, name, config, tags, created_at, decision, summary, summary_entries, last_event_at",
    "entries": "run_id, number, kind, start_index, end_index, received_at, source, source_end, payload",
}


def released_store(path, postgres=None):
    """Returns its place, and its rows."""
    shutil.copy(RELEASED, path)
    with closing(sqlite3.connect(path)) as source:
        rows = {table: source.execute(f"SELECT {names} FROM {table}").fetchall() for table, names in _COLUMNS.items()}
    if postgres is None:
        return str(path), rows
    with psycopg.connect(url := postgres.new_database()) as target:
        target.execute("CREATE SCHEMA gibbs_monitor; SET search_path = gibbs_monitor")
        target.execute(schema(integer="BIGINT", real="DOUBLE PRECISION", blob="BYTEA", binary='COLLATE "C"'))
        target.execute("CREATE TABLE format AS SELECT 1 AS version")
        for table, values in rows.items():
            target.cursor().executemany(f"INSERT INTO {table} VALUES ({', '.join(['%s'] * len(values[0]))})", values)
    return url, rows


def check_opens_whole(place, rows):
    with closing(open_store(place)) as store:
        assert len(list(every_run(store))) == len(rows["runs"])
    for table, names in _COLUMNS.items():
        assert set(query(place, f"SELECT {names} FROM {table}")) == set(rows[table])
