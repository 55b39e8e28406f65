"""The store's contract in SQL."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from monitor_service.errors import StoreError
from monitor_service.store.contract import Entry, Hold, StoredRun

SCHEMA_VERSION = 2
#: The statements that bring each older format to the next. A new store is made as format 1, and takes the same path.
MIGRATIONS = {
    1: (
        "ALTER TABLE runs ADD COLUMN writer TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE runs ADD COLUMN rival TEXT NOT NULL DEFAULT ''",
    ),
}

_PAGE_NAMES = 500
_PAGE_ENTRIES = 512
_PAGE_BYTES = 4 * 2**20
_ENTRY = "number, kind, start_index, end_index, received_at, payload, source, source_end"
_RUN = """
    SELECT id, name, config, tags, created_at, decision, summary, summary_entries, last_event_at,
           coalesce(last.number + 1, 0), coalesce(last.end_index, 0), last.received_at, writer, rival
    FROM runs LEFT JOIN entries AS last
    ON last.run_id = id AND last.number = (SELECT max(number) FROM entries WHERE run_id = runs.id)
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
    """Each operation is one statement, so there is no transaction to leave open."""

    @abstractmethod
    def _execute(self, statement: str, *values: object) -> list[Any]:
        """Run and commit one statement, and return its rows."""

    def _migrate(self, version: int) -> None:
        """Call it within a transaction, which also notes the new version."""
        for older in range(version, SCHEMA_VERSION):
            for statement in MIGRATIONS[older]:
                self._execute(statement)

    def create_run(self, run: StoredRun, most_runs: int) -> StoredRun | None:
        self._execute(
            "INSERT INTO runs (id, name, config, tags, created_at, writer) SELECT ?, ?, ?, ?, ?, ? "
            "WHERE (SELECT count(*) FROM runs) < ? ON CONFLICT DO NOTHING",
            *run[:5],
            run.writer,
            most_runs,
        )
        return next(iter(self.find_runs([run.name])), None)

    def find_runs(self, names: Sequence[str]) -> Sequence[StoredRun]:
        rows = []
        for start in range(0, len(names), _PAGE_NAMES):
            page = names[start : start + _PAGE_NAMES]
            rows += self._execute(f"{_RUN} WHERE name IN ({', '.join('?' * len(page))})", *page)
        return [StoredRun(*row) for row in rows]

    def list_runs(self, after: str, limit: int) -> Sequence[StoredRun]:
        return [StoredRun(*row) for row in self._execute(f"{_RUN} WHERE name > ? ORDER BY name LIMIT ?", after, limit)]

    def delete_run(self, run_id: str) -> None:
        self._execute("DELETE FROM runs WHERE id = ?", run_id)

    def swap_hold(self, run_id: str, old: Hold, new: Hold) -> bool:
        change = "UPDATE runs SET writer = ?, rival = ? WHERE id = ? AND writer = ? AND rival = ? RETURNING 1"
        return bool(self._execute(change, *new, run_id, *old))

    def append(self, run_id: str, entry: Entry, after: float | None = None) -> bool:
        added = self._execute(
            f"INSERT INTO entries (run_id, {_ENTRY}) "
            "SELECT id, ?, ?, ?, ?, ?, ?, ?, ? FROM runs WHERE id = ? "
            "AND ? = (SELECT coalesce(max(number) + 1, 0) FROM entries WHERE run_id = runs.id) "
            "AND NOT EXISTS (SELECT 1 FROM entries WHERE run_id = runs.id AND number = ? AND received_at <> ?) "
            "ON CONFLICT DO NOTHING RETURNING 1",
            *entry,
            run_id,
            entry.number,
            entry.number - 1,
            after,
        )
        return bool(added)

    def read_entries(self, run_id: str, first: int) -> Sequence[Entry]:
        span = "FROM entries WHERE run_id = ? AND number >= ? ORDER BY number LIMIT ?"
        count = total = 0
        for (size,) in self._execute(f"SELECT length(payload) {span}", run_id, first, _PAGE_ENTRIES):
            if total >= _PAGE_BYTES:
                break
            count, total = count + 1, total + size
        if not count:
            return []
        return [Entry(*row) for row in self._execute(f"SELECT {_ENTRY} {span}", run_id, first, count)]

    def find_entry(self, run_id: str, index: int) -> int | None:
        rows = self._execute(
            "SELECT number FROM entries WHERE run_id = ? AND end_index >= ? ORDER BY end_index, number LIMIT 1",
            run_id,
            index,
        )
        return int(rows[0][0]) if rows else None

    def find_source_entry(self, run_id: str, source: str, index: int) -> Entry | None:
        rows = self._execute(
            f"SELECT {_ENTRY} FROM entries WHERE run_id = ? AND source = ? AND source_end > ? "
            "ORDER BY source_end LIMIT 1",
            run_id,
            source,
            index,
        )
        return Entry(*rows[0]) if rows else None

    def save_decision(self, run_id: str, status: bytes) -> bytes:
        rows = self._execute(
            "UPDATE runs SET decision = coalesce(decision, ?) WHERE id = ? RETURNING decision", status, run_id
        )
        return bytes(rows[0][0]) if rows else status

    def save_summary(self, run_id: str, status: bytes, entries: int, last_event_at: float | None) -> None:
        self._execute(
            "UPDATE runs SET summary = ?, summary_entries = ?, last_event_at = ? WHERE id = ? AND summary_entries <= ?",
            status,
            entries,
            last_event_at,
            run_id,
            entries,
        )
