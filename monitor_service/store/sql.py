"""The store's contract in SQL."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from monitor_service.errors import StoreError, UnavailableError
from monitor_service.store.contract import Append, Entry, Hold, Merge, StoredRun, SupersededError

SCHEMA_VERSION = 4
#: The statements that bring each older format to the next. A new store is made as format 1, and takes the same path.
#: Each list must lock `runs` first, as ALTER TABLE does, or a replica that is in a merge could finish it afterwards.
MIGRATIONS = {
    1: (
        "ALTER TABLE runs ADD COLUMN writer TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE runs ADD COLUMN rival TEXT NOT NULL DEFAULT ''",
    ),
    2: (
        "ALTER TABLE runs ADD COLUMN merged BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE runs ADD COLUMN deleted INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE entries ADD COLUMN absorbed BIGINT NOT NULL DEFAULT 0",
        "CREATE INDEX deleted_runs ON runs (id) WHERE deleted = 1",
    ),
    # Payloads and configurations may now have observables, and the tables stay as they are. DROP INDEX takes the lock.
    3: ("DROP INDEX deleted_runs", "CREATE INDEX deleted_runs ON runs (id) WHERE deleted = 1"),
}

_PAGE_NAMES = 500
_PAGE_ENTRIES = 512
_PAGE_BYTES = 2**20
_ENTRY = "number, kind, start_index, end_index, received_at, payload, source, source_end, absorbed"
_SPAN = "FROM entries WHERE run_id = ? AND number BETWEEN ? AND ?"
_RUN = """
    SELECT {version}, id, name, config, tags, created_at, decision, summary, summary_entries, last_event_at,
           coalesce(last.number + 1, 0), coalesce(last.end_index, 0), last.received_at, writer, rival, merged
    FROM runs LEFT JOIN entries AS last
    ON last.run_id = id AND last.number = (SELECT max(number) FROM entries WHERE run_id = runs.id)
    WHERE deleted = 0
"""
# The casts tell PostgreSQL the types of columns that are NULL in every row.
_NEW_ROW = "(?, ?, ?, ?, ?, ?, ?, CAST(? AS TEXT), CAST(? AS BIGINT), ?, CAST(? AS DOUBLE PRECISION))"
# A merge deletes numbers, which uniqueness then no longer guards. So an entry must also come after all that is merged.
_APPEND = f"""
    INSERT INTO entries (run_id, {_ENTRY})
    SELECT id, column2, column3, column4, column5, column6, column7, column8, column9, column10
    FROM (VALUES {{rows}}) AS new JOIN runs ON id = column1
    WHERE {{is_current}} AND deleted = 0 AND merged <= column2
    AND column2 - column10 = (SELECT coalesce(max(number) + 1, 0) FROM entries WHERE run_id = runs.id)
    AND NOT EXISTS (SELECT 1 FROM entries WHERE run_id = runs.id AND number = column2 - 1 AND received_at <> column11)
    {{lock}} ON CONFLICT DO NOTHING
"""


def schema(*, integer: str, real: str, blob: str, binary: str) -> str:
    """The tables of format 1, with a database's own words for its types and for sorting by code point."""
    return f"""
        CREATE TABLE runs (
            id TEXT PRIMARY KEY,
            name TEXT {binary} NOT NULL UNIQUE,
            config TEXT NOT NULL,
            tags TEXT NOT NULL,
            created_at {real} NOT NULL,
            decision {blob},
            summary {blob},
            summary_entries {integer} NOT NULL DEFAULT 0,
            last_event_at {real}
        );
        CREATE TABLE entries (
            run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
            number {integer} NOT NULL,
            kind TEXT NOT NULL,
            start_index {integer} NOT NULL,
            end_index {integer} NOT NULL,
            received_at {real} NOT NULL,
            source TEXT,
            source_end {integer},
            payload {blob} NOT NULL,
            PRIMARY KEY (run_id, number)
        );
        CREATE INDEX entries_by_index ON entries (run_id, end_index, number);
        CREATE INDEX entries_by_source ON entries (run_id, source, source_end) WHERE source IS NOT NULL;
    """


def check_version(name: str, version: int) -> None:
    if version > SCHEMA_VERSION:
        raise StoreError(
            f"the store {name} has format {version}, from a newer release; this one reads up to {SCHEMA_VERSION}. "
            "Upgrade gibbs-monitor"
        )


class SqlStore(ABC):
    """Every change but a merge and a migration is one statement, so there is no transaction to leave open.

    Each change tests the format's version within its statement, so none can slip in after another server's migration.
    """

    name: str
    #: An SQL expression for the format's version. A store that one server holds cannot change under it.
    _version = str(SCHEMA_VERSION)

    #: Makes an append wait for a change to its run's row, and then look at that row again.
    _append_lock = ""

    @abstractmethod
    def transaction(self, *, is_patient: bool = False) -> AbstractContextManager[None]: ...

    @abstractmethod
    def _execute(self, statement: str, *values: object) -> list[Any]:
        """Run and commit one statement, and return its rows."""

    @abstractmethod
    def _count(self, change: str, *values: object) -> int:
        """Run and commit one statement, and return how many rows it changed."""

    @abstractmethod
    def _insert_entries(self, insert: str, run_ids: list[str], *values: object) -> list[str]:
        """Run and commit one statement that offers an entry for each of these runs, and return those that took it."""

    @property
    def _is_current(self) -> str:
        return f"{self._version} = {SCHEMA_VERSION}"

    def check_format(self) -> None:
        ((version,),) = self._execute(f"SELECT {self._version}")
        self._check_current(version)

    def _check_current(self, version: int | None) -> None:
        if version is None:
            raise UnavailableError(f"the store {self.name} names no format, as during a restore; try again later")
        if version < SCHEMA_VERSION:
            raise SupersededError(
                f"the store {self.name} has gone back to format {version}, as after a restore; restart this replica, "
                f"which brings it to format {SCHEMA_VERSION}"
            )
        if version > SCHEMA_VERSION:
            raise SupersededError(
                f"a newer release has migrated the store {self.name} to format {version}, and this replica reads up to "
                f"{SCHEMA_VERSION}. The store is sound: upgrade this replica"
            )

    def _change(self, statement: str, *values: object, ending: str = "") -> bool:
        """Run a statement that ends in its WHERE clause, unless the format has moved. False if no row changed."""
        if self._count(f"{statement} AND {self._is_current} {ending}", *values):
            return True
        self.check_format()
        return False

    def _select_runs(self, clauses: str, *values: object) -> list[StoredRun]:
        rows = self._execute(f"{_RUN.format(version=self._version)} {clauses}", *values)
        if rows:
            self._check_current(rows[0][0])
        else:
            self.check_format()
        return [StoredRun(*row[1:]) for row in rows]

    def _select_entries(self, clauses: str, *values: object) -> list[Entry]:
        rows = self._execute(f"SELECT {_ENTRY} {clauses}", *values)
        # After the read, or an entry in a newer format would be taken for a damaged one.
        self.check_format()
        return [Entry(*row) for row in rows]

    def _migrate(self, version: int) -> None:
        """Call it within a transaction, which also notes the new version."""
        for older in range(version, SCHEMA_VERSION):
            for statement in MIGRATIONS[older]:
                self._execute(statement)

    def create_run(self, run: StoredRun, most_runs: int) -> StoredRun | None:
        self._change(
            "INSERT INTO runs (id, name, config, tags, created_at, writer) SELECT ?, ?, ?, ?, ?, ? "
            "WHERE (SELECT count(*) FROM runs) - (SELECT count(*) FROM runs WHERE deleted = 1) < ?",
            *run[:5],
            run.writer,
            most_runs,
            ending="ON CONFLICT DO NOTHING",
        )
        found = self.find_runs([run.name])
        if not found and self._execute("SELECT 1 FROM runs WHERE id = ?", run.id):
            raise UnavailableError(f"run {run.name!r} is still being deleted; try again shortly")
        return found[0] if found else None

    def find_runs(self, names: Sequence[str]) -> Sequence[StoredRun]:
        runs = []
        for start in range(0, len(names), _PAGE_NAMES):
            page = names[start : start + _PAGE_NAMES]
            runs += self._select_runs(f"AND name IN ({', '.join('?' * len(page))})", *page)
        return runs

    def list_runs(self, after: str, limit: int) -> Sequence[StoredRun]:
        return self._select_runs("AND name > ? ORDER BY name LIMIT ?", after, limit)

    def delete_run(self, run_id: str) -> None:
        # No name of a run has a control character, so this frees the name and takes no other.
        self._change("UPDATE runs SET deleted = 1, name = ? WHERE id = ?", f"\x01{run_id}", run_id)

    def reclaim(self) -> bool:
        for (run_id,) in self._execute("SELECT id FROM runs WHERE deleted = 1 LIMIT 1"):
            if (last := self._page_end(run_id, 0)) is None:
                self._change("DELETE FROM runs WHERE id = ?", run_id)
            else:
                self._change("DELETE FROM entries WHERE run_id = ? AND number <= ?", run_id, last)
            return True
        return False

    def swap_hold(self, run_id: str, old: Hold, new: Hold) -> bool:
        change = "UPDATE runs SET writer = ?, rival = ? WHERE id = ? AND writer = ? AND rival = ?"
        return self._change(change, *new, run_id, *old)

    def append(self, appends: Sequence[Append]) -> list[bool]:
        # Of two for one run, as from a copy of it that is being dropped from memory, only the first can be next.
        firsts = {each.run_id: at for at, each in reversed(list(enumerate(appends)))}
        rows = ", ".join([_NEW_ROW] * len(firsts))
        statement = _APPEND.format(rows=rows, is_current=self._is_current, lock=self._append_lock)
        # In one order on every replica, so that two commits cannot each wait for the other.
        run_ids = sorted(firsts)
        in_order = [appends[firsts[run_id]] for run_id in run_ids]
        values = [value for run_id, entry, after in in_order for value in (run_id, *entry, after)]
        added = {firsts[run_id] for run_id in self._insert_entries(statement, run_ids, *values)}
        if not added:
            self.check_format()
        return [at in added for at in range(len(appends))]

    def merge(self, run_id: str, looked_at: int, merges: Sequence[Merge]) -> bool:
        with self.transaction():
            # This changes nothing, but locks the run's row.
            is_there = self._change(
                "UPDATE runs SET merged = merged WHERE id = ? AND deleted = 0 "
                "AND ? <= (SELECT max(number) + 1 FROM entries WHERE run_id = runs.id)",
                *(run_id, looked_at),
            )
            if not (is_there and all(self._holds_parts(run_id, merge) for merge in merges)):
                return False
            for whole, _ in merges:
                self._execute(f"DELETE {_SPAN}", run_id, whole.first, whole.number)
                self._execute(f"INSERT INTO entries (run_id, {_ENTRY}) VALUES (?{', ?' * len(whole)})", run_id, *whole)
            self._execute("UPDATE runs SET merged = ? WHERE id = ? AND merged < ?", looked_at, run_id, looked_at)
            return True

    def _holds_parts(self, run_id: str, merge: Merge) -> bool:
        """Another replica may have merged the parts, or a failover replaced them."""
        whole = merge.whole
        (held,) = self._execute(
            f"SELECT count(*), min(number - absorbed), max(CASE WHEN number = ? THEN received_at END) {_SPAN}",
            *(whole.number, run_id, whole.first, whole.number),
        )
        return tuple(held) == (merge.parts, whole.first, whole.received_at)

    def read_entries(self, run_id: str, first: int) -> Sequence[Entry]:
        while (last := self._page_end(run_id, first)) is not None:
            entries = self._select_entries(
                f"{_SPAN} AND EXISTS (SELECT 1 FROM runs WHERE id = ? AND deleted = 0) ORDER BY number",
                *(run_id, first, last, run_id),
            )
            # With no entries, either the run is deleted, or all of them have just been merged into a later one.
            if entries or not self._execute("SELECT 1 FROM runs WHERE id = ? AND deleted = 0", run_id):
                return entries
        return []

    def _page_end(self, run_id: str, first: int) -> int | None:
        """The number of the last entry in the page that starts at `first`."""
        ((last,),) = self._execute(
            "SELECT max(number) FROM (SELECT number, sum(size) OVER (ORDER BY number) - size AS before FROM "
            "(SELECT number, length(payload) AS size FROM entries WHERE run_id = ? AND number >= ? "
            "ORDER BY number LIMIT ?) AS sizes) AS totals WHERE before < ?",
            *(run_id, first, _PAGE_ENTRIES, _PAGE_BYTES),
        )
        return None if last is None else int(last)

    def find_entry(self, run_id: str, index: int) -> int | None:
        rows = self._execute(
            "SELECT number FROM entries WHERE run_id = ? AND end_index >= ? ORDER BY end_index, number LIMIT 1",
            run_id,
            index,
        )
        return int(rows[0][0]) if rows else None

    def find_source_entry(self, run_id: str, source: str, index: int) -> Entry | None:
        entries = self._select_entries(
            "FROM entries WHERE run_id = ? AND source = ? AND source_end > ? ORDER BY source_end LIMIT 1",
            run_id,
            source,
            index,
        )
        return entries[0] if entries else None

    def save_decision(self, run_id: str, status: bytes) -> bytes:
        if self._change("UPDATE runs SET decision = ? WHERE id = ? AND decision IS NULL", status, run_id):
            return status
        rows = self._execute("SELECT decision FROM runs WHERE id = ?", run_id)
        if rows and rows[0][0] is None:
            raise UnavailableError(f"the store {self.name} has lost a decision, as in a failover; try again")
        return bytes(rows[0][0]) if rows else status

    def save_summary(self, run_id: str, status: bytes, entries: int, last_event_at: float | None) -> None:
        self._change(
            "UPDATE runs SET summary = ?, summary_entries = ?, last_event_at = ? WHERE id = ? AND summary_entries <= ?",
            status,
            entries,
            last_event_at,
            run_id,
            entries,
        )
