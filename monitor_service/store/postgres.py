"""The shared store: one PostgreSQL database under any number of replicas."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.extras import needs_extra
from monitor_service.store.contract import LockedError
from monitor_service.store.sql import SCHEMA_VERSION, SqlStore, check_version, schema

with needs_extra():
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
    from psycopg_pool import ConnectionPool, PoolTimeout

# Without these, a call on a connection to a host that has vanished would hang for many minutes.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "20000",
    "application_name": "gibbs-monitor",
    "client_encoding": "utf8",
    # Of several hosts in the URL, this takes the one that is the primary now.
    "target_session_attrs": "primary",
}
# PostgreSQL has none of these bounds by default, so a frozen replica or a vanished host would keep its locks for hours.
# A wait for a lock is this short because it takes a thread and a connection, and may hold up a commit that runs share.
_SESSION = """
    SET lock_timeout = '20ms';
    SET idle_in_transaction_session_timeout = '5s';
    SET statement_timeout = '30s';
    SET tcp_keepalives_idle = 5;
    SET tcp_keepalives_interval = 1;
    SET tcp_keepalives_count = 5;
    SET tcp_user_timeout = '10s';
    SET search_path = gibbs_monitor;
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
# A start may wait for another replica's migration, and a migration may rewrite a table.
_SETUP_BOUNDS = "SET LOCAL lock_timeout = '2min'; SET LOCAL statement_timeout = '10min'"
# A copy cannot repeat one call, and the database counts a slow source, or a large entry on its way, as idleness.
_PATIENT_BOUNDS = f"{_SETUP_BOUNDS}; SET LOCAL idle_in_transaction_session_timeout = '10min'"
# A replica that is starting waits for the setup lock, and will find the new format by itself.
_OTHER_REPLICAS = """
    SELECT DISTINCT coalesce(host(client_addr), 'the database''s host') FROM pg_stat_activity
    WHERE datname = current_database() AND pid <> pg_backend_pid() AND wait_event IS DISTINCT FROM 'advisory'
    AND application_name IN ('gibbs-monitor', current_setting('application_name')) ORDER BY 1
"""
MAX_CONNECTIONS = 10
# How long a statement waits for a connection, and how long the pool tries for one before it starts afresh. Its pauses
# double, so a longer time would leave it asleep when the database is back.
_WAIT_SECONDS = 3.0
_SETUP_LOCK = int.from_bytes(b"GBSM")
_log = logging.getLogger(__name__)

# The pool would log each failed attempt. The store's own errors say the same, once a second.
logging.getLogger("psycopg.pool").setLevel(logging.ERROR)


class PostgresStore(SqlStore):
    """Connects, and creates the schema `gibbs_monitor` if it is absent. All threads share one bounded pool."""

    shared = True
    _version = "(SELECT max(version) FROM format)"
    _append_lock = "FOR SHARE OF runs"

    def __init__(self, url: str) -> None:
        self._parameters: dict[str, Any] = _DEFAULTS | _parse(url)
        given = self._parameters.get
        self.name = f"postgresql://{given('host', '')}:{given('port', 5432)}/{given('dbname', '')}"
        self._local = threading.local()
        self._last_failure: psycopg.Error | None = None
        self._pool = ConnectionPool(
            connection_class=self._remembering_failures(),
            kwargs={"autocommit": True, **self._parameters},
            configure=_configure,
            min_size=1,
            max_size=MAX_CONNECTIONS,
            timeout=_WAIT_SECONDS,
            reconnect_timeout=_WAIT_SECONDS / 2,
            num_workers=2,
            open=True,
        )
        try:
            self._prepare()
        except MonitorError:
            self.close()
            raise

    def close(self) -> None:
        self._pool.close()

    @contextmanager
    def transaction(self, *, is_patient: bool = False) -> Iterator[None]:
        try:
            with self._connection() as connection, connection.transaction():
                self._local.connection = connection
                if is_patient:
                    self._execute(_PATIENT_BOUNDS)
                yield
        except psycopg.Error as error:
            raise self._explain(error) from None
        finally:
            self._local.connection = None

    def _execute(self, statement: str, *values: object) -> list[Any]:
        is_in_transaction = getattr(self._local, "connection", None) is not None
        # A connection that lay idle through a restart fails once. Every statement is safe to run twice.
        # One that was being made at the time may fail too.
        tries_left = 0 if is_in_transaction else 2
        while True:
            connection = None
            try:
                with self._connection() as connection:
                    # The bound on an idle transaction ends at a statement's first message. So within a transaction a
                    # statement goes as one message, lest a replica freeze between two of them with its locks held.
                    cursor = psycopg.ClientCursor(connection) if is_in_transaction else connection.cursor()
                    cursor.execute(statement.replace("?", "%s"), values or None)
                    return cursor.fetchall() if cursor.description else []
            except psycopg.Error as error:
                if isinstance(error, psycopg.ProgrammingError) and not is_in_transaction:
                    self._check_format_quietly()
                if not (tries_left and connection is not None and connection.closed):
                    raise self._explain(error) from None
                # The pool's other connections are as old.
                self._pool.drain()
                tries_left -= 1

    def _check_format_quietly(self) -> None:
        """For a statement that no longer fits the tables. Raises only if the format is the reason."""
        with suppress(psycopg.Error), self._connection() as connection:
            ((version,),) = connection.execute(f"SELECT {self._version}")
            self._check_current(version)

    def _count(self, change: str, *values: object) -> int:
        return len(self._execute(f"{change} RETURNING 1", *values))

    def _insert_entries(self, insert: str, run_ids: list[str], *values: object) -> list[str]:
        return [run_id for (run_id,) in self._execute(f"{insert} RETURNING run_id", *values)]

    @contextmanager
    def _connection(self) -> Iterator[psycopg.Connection[Any]]:
        """The connection of this thread's transaction, or else one from the pool."""
        if (held := getattr(self._local, "connection", None)) is not None:
            yield held
            return
        connection = self._pool.getconn()
        try:
            yield connection
        except psycopg.errors.ReadOnlySqlTransaction:
            # A session can stay read-only for good, as on a demoted primary. Only a new one sees the mend.
            connection.close()
            self._pool.drain()
            raise
        finally:
            self._pool.putconn(connection)

    def _remembering_failures(self) -> type[psycopg.Connection[Any]]:
        """The pool connects in its own threads, and tells those who wait only that their time is up."""
        store = self

        class Connection(psycopg.Connection[Any]):
            @classmethod
            def connect(cls, *arguments: Any, **options: Any) -> Any:
                try:
                    store._last_failure = None
                    return super().connect(*arguments, **options)
                except psycopg.Error as error:
                    store._last_failure = error
                    raise

        return Connection

    def _prepare(self) -> None:
        try:
            # Asking sooner would open a second connection, which a migration would take for another replica's.
            self._pool.wait(_WAIT_SECONDS)
        except PoolTimeout as error:
            raise self._explain(error) from None
        with self.transaction():
            self._execute(_SETUP_BOUNDS)
            # Replicas may all start at once.
            self._execute("SELECT pg_advisory_xact_lock(?)", _SETUP_LOCK)
            tables = {
                name for (name,) in self._execute("SELECT tablename FROM pg_tables WHERE schemaname = 'gibbs_monitor'")
            }
            if is_new := not tables:
                if not self._execute("SELECT 1 FROM pg_namespace WHERE nspname = 'gibbs_monitor'"):
                    self._execute("CREATE SCHEMA gibbs_monitor")
                self._execute(schema(integer="BIGINT", real="DOUBLE PRECISION", blob="BYTEA", binary='COLLATE "C"'))
                # Doubles do not compress, and trying costs more than the commit.
                self._execute("ALTER TABLE entries ALTER payload SET STORAGE EXTERNAL")
                self._execute("CREATE TABLE format AS SELECT 1 AS version")
                tables = {"runs", "entries", "format"}
            versions = self._execute("SELECT version FROM format") if "format" in tables else []
            version = max(versions, default=[0])[0]
            check_version(self.name, version)
            if not versions or not tables >= {"runs", "entries"}:
                raise StoreError(f"the store {self.name} is damaged or is not a store: its schema lacks a table")
            if version < SCHEMA_VERSION:
                if not is_new:
                    self._warn_of_other_replicas(version)
                self._migrate(version)
                self._execute("UPDATE format SET version = ?", SCHEMA_VERSION)

    def _warn_of_other_replicas(self, version: int) -> None:
        if hosts := [host for (host,) in self._execute(_OTHER_REPLICAS)]:
            _log.warning(
                "migrating the store %s from format %d to %d while other replicas are connected, from %s. Upgrade "
                "those of an older release, and do not restore the store if they call it damaged",
                *(self.name, version, SCHEMA_VERSION, ", ".join(hosts)),
            )

    def _explain(self, error: psycopg.Error) -> MonitorError:
        if isinstance(error, PoolTimeout):
            error = self._last_failure or error
        detail = (error.diag.message_primary or str(error)).partition("\n")[0]
        if isinstance(error, psycopg.errors.LockNotAvailable):
            return LockedError(f"another replica or program holds a lock in the store {self.name}; try again shortly")
        if isinstance(error, psycopg.errors.DataCorrupted | psycopg.errors.IndexCorrupted):
            return StoreError(f"the store {self.name} is damaged ({detail}); restore it from a backup")
        return UnavailableError(f"the store {self.name} cannot be used at present ({detail})")


def _configure(connection: psycopg.Connection[Any]) -> None:
    connection.execute(_SESSION)


def _parse(url: str) -> dict[str, Any]:
    """No error repeats the URL. An unescaped password would end up in the host or the database, and so in logs."""
    try:
        parameters: dict[str, Any] = conninfo_to_dict(url)
    except psycopg.Error:
        parameters = {"host": "@"}
    port = str(parameters.get("port") or "0").replace(",", "")
    if "@" in f"{parameters.get('host')}{parameters.get('dbname')}" or not port.isdecimal():
        raise InvalidInputError(
            "the store's URL is malformed; write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with the password "
            "percent-encoded or in PGPASSWORD",
            field="store",
        )
    return parameters
