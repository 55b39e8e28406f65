"""The shared store: one PostgreSQL database under any number of replicas."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.extras import needs_extra
from monitor_service.store.sql import SCHEMA_VERSION, SqlStore, check_version, schema

with needs_extra():
    import psycopg
    from psycopg.conninfo import conninfo_to_dict

# Without these, a call on a connection to a host that has vanished would hang for many minutes.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "20000",
    "application_name": "gibbs-monitor",
    "client_encoding": "utf8",
}
_SESSION = """
    SET search_path = gibbs_monitor;
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_SETUP_LOCK = int.from_bytes(b"GBSM")


class PostgresStore(SqlStore):
    """Connects, and creates the schema `gibbs_monitor` if it is absent. Each thread has a connection of its own."""

    shared = True

    def __init__(self, url: str) -> None:
        self._parameters: dict[str, Any] = _DEFAULTS | _parse(url)
        given = self._parameters.get
        self.name = f"postgresql://{given('host', '')}:{given('port', 5432)}/{given('dbname', '')}"
        self._local = threading.local()
        self._connections: set[psycopg.Connection[Any]] = set()
        try:
            self._prepare()
        except MonitorError:
            self.close()
            raise

    def close(self) -> None:
        while self._connections:
            self._connections.pop().close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._local.in_transaction = True
        try:
            with self._connection().transaction():
                yield
        except psycopg.Error as error:
            raise self._explain(error) from None
        finally:
            self._local.in_transaction = False

    def _execute(self, statement: str, *values: object) -> list[Any]:
        # A connection that lay idle through a restart fails once. Every statement is safe to run twice.
        again = hasattr(self._local, "connection") and not getattr(self._local, "in_transaction", False)
        while True:
            try:
                cursor = self._connection().execute(statement.replace("?", "%s"), values or None)
                return cursor.fetchall() if cursor.description else []
            except psycopg.errors.ForeignKeyViolation:
                # The run was deleted while this statement ran.
                return []
            except psycopg.Error as error:
                if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                    # A session can stay read-only for good, as on a demoted primary. Only a new one sees the mend.
                    self._local.connection.close()
                if not (again and self._local.connection.closed):
                    raise self._explain(error) from None
                again = False

    def _connection(self) -> psycopg.Connection[Any]:
        connection: psycopg.Connection[Any] | None = getattr(self._local, "connection", None)
        if connection is None or connection.closed:
            self._connections.discard(connection)
            connection = psycopg.connect(autocommit=True, **self._parameters)
            self._connections.add(connection)
            connection.execute(_SESSION)
            self._local.connection = connection
        return connection

    def _prepare(self) -> None:
        with self.transaction():
            # Replicas may all start at once.
            self._execute("SELECT pg_advisory_xact_lock(?)", _SETUP_LOCK)
            tables = {
                name for (name,) in self._execute("SELECT tablename FROM pg_tables WHERE schemaname = 'gibbs_monitor'")
            }
            if not tables:
                if not self._execute("SELECT 1 FROM pg_namespace WHERE nspname = 'gibbs_monitor'"):
                    self._execute("CREATE SCHEMA gibbs_monitor")
                self._execute(schema(integer="BIGINT", real="DOUBLE PRECISION", blob="BYTEA", binary='COLLATE "C"'))
                # Doubles do not compress, and trying costs more than the commit.
                self._execute("ALTER TABLE entries ALTER payload SET STORAGE EXTERNAL")
                self._execute(f"CREATE TABLE format AS SELECT {SCHEMA_VERSION} AS version")
                return
            versions = self._execute("SELECT version FROM format") if "format" in tables else []
            check_version(self.name, max(versions, default=[0])[0])
            if not versions or not tables >= {"runs", "entries"}:
                raise StoreError(f"the store {self.name} is damaged or is not a store: its schema lacks a table")

    def _explain(self, error: psycopg.Error) -> MonitorError:
        detail = (error.diag.message_primary or str(error)).partition("\n")[0]
        if isinstance(error, psycopg.errors.DataCorrupted | psycopg.errors.IndexCorrupted):
            return StoreError(f"the store {self.name} is damaged ({detail}); restore it from a backup")
        return UnavailableError(f"the store {self.name} cannot be used at present ({detail})")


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
