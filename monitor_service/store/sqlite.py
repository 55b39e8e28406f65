"""The embedded store: one SQLite file, held by one server."""

import logging
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePath
from typing import Any

import psutil

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.store.sql import SCHEMA_VERSION, SqlStore, check_version, schema

_APPLICATION_ID = int.from_bytes(b"GBSM")
_SCHEMA = f"""
    BEGIN;
    {schema(integer="INTEGER", real="REAL", blob="BLOB", binary="")}
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = 1;
    COMMIT;
"""
# FULL syncs the log at every commit, so an acknowledged batch survives a power cut too.
_SESSION = """
    PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;
    PRAGMA journal_size_limit = 4200000; PRAGMA secure_delete = FAST
"""
_INCREMENTAL = 2
_SPARE_PAGES, _SPARE_SHARE, _SHRINK_PAGES = 64, 0.05, 128
_log = logging.getLogger(__name__)
_SMALLEST_PAGE = 512
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class SqliteStore(SqlStore):
    """Opens the file, or creates it.

    Raises:
        StoreError: Another server holds it, or it is not a store that this release can read. It is left untouched.
    """

    shared = False

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path).expanduser().resolve()
        self.name = str(self._path)
        self._lock = threading.RLock()
        self._reopen = False
        # The queries have window functions. RHEL 8 ships 3.26, and RHEL 9 ships 3.34: neither has RETURNING.
        if sqlite3.sqlite_version_info < (3, 26):
            raise StoreError(f"this Python has SQLite {sqlite3.sqlite_version}; the store needs 3.26 or later")
        if not self._path.parent.is_dir() or self._path.is_dir():
            raise InvalidInputError(f"the store is {str(path)!r}; give a file in a folder that exists", field="store")
        if (kind := network_file_system(self._path)) is not None:
            _log.warning(
                "the store %s is on a network file system (%s), where SQLite's locks and log can fail and damage it; "
                "keep it on a local disk, or use PostgreSQL",
                self._path,
                kind,
            )
        with ExitStack() as stack:
            try:
                stack.enter_context(closing(self._hold()))
                new = not self._path.exists()
                if not new:
                    _check_size(self._path)
                    # A connection that can write would fold the write-ahead log into a file that is then refused.
                    with closing(_read_only(self._path)) as reader:
                        new = not _inspect(reader, self._path)
                self._connection = self._connect("rwc")
                stack.callback(lambda: self._connection.close())
                if new:
                    self._connection.executescript(_SCHEMA)
                self._upgrade()
            except sqlite3.Error as error:
                raise StoreError(str(_explain(error, self._path))) from None
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._lock:
            self._reopen = False
            self._resources.close()

    @contextmanager
    def transaction(self, *, is_patient: bool = False) -> Iterator[None]:
        with self._lock:
            self._execute("BEGIN")
            try:
                yield
                self._execute("COMMIT")
            finally:
                self._connection.rollback()

    def reclaim(self) -> bool:
        return super().reclaim() or self._shrink()

    def _shrink(self) -> bool:
        """Give back some free pages, unless they are few enough for new entries to use up soon."""
        if not self._has_pages_to_spare():
            return False
        with self._connected() as connection:
            # As a script, since a statement would take only its first step.
            connection.executescript(f"PRAGMA incremental_vacuum({_SHRINK_PAGES})")
            if not self._has_pages_to_spare():
                # Only now does the file itself shrink, unless it already has.
                self._execute("PRAGMA wal_checkpoint(PASSIVE)")
        return True

    def _has_pages_to_spare(self) -> bool:
        query = "SELECT * FROM pragma_freelist_count, pragma_page_count, pragma_auto_vacuum"
        ((free, pages, mode),) = self._execute(query)
        return bool(mode == _INCREMENTAL and free > max(_SPARE_PAGES, _SPARE_SHARE * pages))

    def _execute(self, statement: str, *values: object) -> list[Any]:
        with self._connected() as connection:
            return connection.execute(statement, values).fetchall()

    def _count(self, change: str, *values: object) -> int:
        with self._connected() as connection:
            before = connection.total_changes
            self._execute(change, *values)
            # The total is a 32-bit number, which wraps.
            return (connection.total_changes - before) % 2**32

    def _insert_entries(self, insert: str, run_ids: list[str], *values: object) -> list[str]:
        with self._lock:
            # Each row that is read gives up the interpreter, and a busy server is slow to give it back.
            if (inserted := self._count(insert, *values)) == len(run_ids):
                return run_ids
            # SQLite gives a new row the largest rowid so far, plus one.
            newest = self._execute("SELECT run_id FROM entries ORDER BY rowid DESC LIMIT ?", inserted)
            return [run_id for (run_id,) in newest]

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                if self._reopen:
                    self._connection.close()
                    self._connection, self._reopen = self._connect("rw"), False
                yield self._connection
            except sqlite3.Error as error:
                # A connection that found the file read-only stays so, whatever is done to the file.
                if _code(error) == sqlite3.SQLITE_READONLY and not self._reopen:
                    self._reopen = not self._connection.in_transaction
                raise _explain(error, self._path) from None

    def _upgrade(self) -> None:
        ((version,),) = self._execute("PRAGMA user_version")
        if version < SCHEMA_VERSION:
            with self.transaction():
                self._migrate(version)
                self._execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
        if self._execute("PRAGMA auto_vacuum") != [(_INCREMENTAL,)]:
            try:
                # A file of an older format must be written anew, which is atomic, before it can ever shrink.
                self._execute("PRAGMA auto_vacuum = INCREMENTAL")
                self._execute("VACUUM")
            except UnavailableError as error:
                _log.warning("the store cannot shrink until a start finds room for a copy of it: %s", error)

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

    def _connect(self, mode: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            file_uri(self._path, mode), uri=True, isolation_level=None, check_same_thread=False
        )
        try:
            if not connection.execute("PRAGMA page_count").fetchone()[0]:
                connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
            connection.executescript(_SESSION)
        except sqlite3.Error:
            connection.close()
            raise
        return connection


def back_up(path: Path, output: Path) -> None:
    """Copy a store as it is at one moment, whether or not a server holds it."""
    if output.exists() or not output.parent.is_dir():
        raise InvalidInputError(f"{output} must be a new file in a folder that exists", field="output")
    draft = output.with_name(f".{output.name}.{os.getpid()}.part")
    try:
        with closing(_read_only(path)) as source, closing(sqlite3.connect(draft)) as target:
            # All in one step, which reads one snapshot and does not hold the server's commits up.
            source.backup(target)
            _inspect(target, path)
        draft.replace(output)
    except sqlite3.Error as error:
        raise _explain(error, path) from None
    finally:
        draft.unlink(missing_ok=True)


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(file_uri(path.expanduser().resolve(), "ro"), uri=True)


def _check_size(path: Path) -> None:
    """SQLite reads a cut page as zeros. It takes a file of 0 or 1 bytes for a new one, and deletes that file's log."""
    log = Path(f"{path}-wal")
    size, logged = path.stat().st_size, log.exists() and log.stat().st_size > 0
    # A full disk can leave half a page at the end, which the log then makes good.
    is_cut = size < _SMALLEST_PAGE if logged else size % _SMALLEST_PAGE != 0
    if is_cut:
        raise _damaged(path, f"it is cut short, at {size:,} bytes")


def _inspect(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether the file is a store, as against empty. Refuses anything else."""
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != _APPLICATION_ID:
        raise StoreError(f"{path} is a SQLite file of another program, not a gibbs-monitor store")
    check_version(str(path), version)
    if (finding := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise _damaged(path, finding.splitlines()[-1])
    if (
        tables
        and connection.execute("SELECT count(*) FROM sqlite_master WHERE name IN ('runs', 'entries')").fetchone()[0] < 2
    ):
        raise _damaged(path, "a table is missing")
    return bool(tables)


def _damaged(path: Path, detail: object) -> StoreError:
    return StoreError(f"the store {path} is damaged or is not a store ({detail}); restore it from a backup")


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _explain(error: sqlite3.Error, path: Path) -> MonitorError:
    if _code(error) in _DAMAGE:
        return _damaged(path, error)
    return UnavailableError(f"the store {path} cannot be used at present ({error}); check its disk's space and access")


_NETWORK = (
    "nfs",
    "cifs",
    "smb",
    "afs",
    "afpfs",
    "lustre",
    "gpfs",
    "beegfs",
    "ceph",
    "glusterfs",
    "panfs",
    "sshfs",
    "9p",
)


def file_uri(path: PurePath, mode: str) -> str:
    """For an absolute path. SQLite refuses a host in a URI, so that of a Windows share goes into the path.

    >>> from pathlib import PureWindowsPath
    >>> file_uri(PureWindowsPath("//lab/share/my runs.db"), "ro"), file_uri(PureWindowsPath("C:/runs.db"), "ro")
    ('file:////lab/share/my%20runs.db?mode=ro', 'file:///C:/runs.db?mode=ro')
    """
    place = path.as_uri().removeprefix("file://")
    return f"file://{'' if place.startswith('/') else '//'}{place}?mode={mode}"


def network_file_system(path: PurePath) -> str | None:
    """The kind of network file system that an absolute path lies on, if it does."""
    if path.drive.startswith("\\\\"):
        return "a Windows share"
    try:
        mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    except OSError:
        return None
    # Of two mounts at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    if mount is None:
        return None
    is_remote = mount.fstype.lower().removeprefix("fuse.").startswith(_NETWORK) or "remote" in mount.opts.split(",")
    return mount.fstype if is_remote else None
