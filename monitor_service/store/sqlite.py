"""The embedded store: one SQLite file, held by one server."""

import sqlite3
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.store.sql import SCHEMA_VERSION, SqlStore

_APPLICATION_ID = int.from_bytes(b"GBSM")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE runs (
        id TEXT PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        config TEXT NOT NULL,
        tags TEXT NOT NULL,
        created_at REAL NOT NULL,
        decision BLOB,
        summary BLOB,
        summary_entries INTEGER NOT NULL DEFAULT 0,
        last_event_at REAL
    );
    CREATE TABLE entries (
        run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
        number INTEGER NOT NULL,
        kind TEXT NOT NULL,
        start_index INTEGER NOT NULL,
        end_index INTEGER NOT NULL,
        received_at REAL NOT NULL,
        source TEXT,
        source_end INTEGER,
        payload BLOB NOT NULL,
        PRIMARY KEY (run_id, number)
    );
    CREATE INDEX entries_by_index ON entries (run_id, end_index, number);
    CREATE INDEX entries_by_source ON entries (run_id, source, source_end) WHERE source IS NOT NULL;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {SCHEMA_VERSION};
    COMMIT;
"""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class SqliteStore(SqlStore):
    """Opens the file, or creates it.

    Raises:
        StoreError: Another server holds it, or it is not a store that this release can read. It is left untouched.
    """

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path).expanduser().resolve()
        self._lock = threading.Lock()
        if sqlite3.sqlite_version_info < (3, 35):
            raise StoreError(f"this Python has SQLite {sqlite3.sqlite_version}; the store needs 3.35 or later")
        if not self._path.parent.is_dir() or self._path.is_dir():
            raise InvalidInputError(f"the store is {str(path)!r}; give a file in a folder that exists", field="store")
        with ExitStack() as stack:
            try:
                stack.enter_context(closing(self._hold()))
                self._connection = stack.enter_context(
                    closing(sqlite3.connect(self._path, isolation_level=None, check_same_thread=False))
                )
                self._prepare()
            except sqlite3.Error as error:
                raise StoreError(str(self._explain(error))) from None
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def _execute(self, statement: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._connection.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise self._explain(error) from None

    def _hold(self) -> sqlite3.Connection:
        """Lock a file beside the store. The system frees it if the server dies, and backups can read the store."""
        holder = sqlite3.connect(f"{self._path}.lock", timeout=0, isolation_level=None, check_same_thread=False)
        try:
            holder.execute("PRAGMA journal_mode = OFF")
            holder.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            holder.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StoreError(
                    f"another server holds the store {self._path}; stop it, or give another file"
                ) from None
            raise
        return holder

    def _prepare(self) -> None:
        application, version, tables = self._connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise StoreError(f"{self._path} is a SQLite file of another program, not a gibbs-monitor store")
        if version > SCHEMA_VERSION:
            raise StoreError(
                f"the store {self._path} has format {version}, from a newer release; this one reads up to "
                f"{SCHEMA_VERSION}. Upgrade gibbs-monitor"
            )
        # FULL syncs the log at every commit, so an acknowledged batch survives a power cut too.
        self._connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON"
        )
        if not tables:
            self._connection.executescript(_SCHEMA)

    def _explain(self, error: sqlite3.Error) -> MonitorError:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
            return StoreError(
                f"the store {self._path} is damaged or is not a store ({error}); restore it from a backup"
            )
        return UnavailableError(f"the store {self._path} cannot be used at present ({error})")
