"""The store's contract in SQL."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from monitor_service.store.contract import Entry, StoredRun

SCHEMA_VERSION = 1

_PAGE_ENTRIES = 512
_PAGE_BYTES = 4 * 2**20
_ENTRY = "number, kind, start_index, end_index, received_at, payload, source, source_end"
_RUN = """
    SELECT id, name, config, tags, created_at, decision, summary, summary_entries, last_event_at,
           coalesce((SELECT max(number) + 1 FROM entries WHERE run_id = runs.id), 0)
    FROM runs
"""


class SqlStore(ABC):
    """Each operation is one statement, so there is no transaction to leave open."""

    @abstractmethod
    def _execute(self, statement: str, *values: object) -> list[Any]:
        """Run and commit one statement, and return its rows."""

    def create_run(self, run: StoredRun, most_runs: int) -> StoredRun | None:
        self._execute(
            "INSERT INTO runs (id, name, config, tags, created_at) SELECT ?, ?, ?, ?, ? "
            "WHERE (SELECT count(*) FROM runs) < ? ON CONFLICT DO NOTHING",
            *run[:5],
            most_runs,
        )
        return self.find_run(run.name)

    def find_run(self, name: str) -> StoredRun | None:
        rows = self._execute(f"{_RUN} WHERE name = ?", name)
        return StoredRun(*rows[0]) if rows else None

    def list_runs(self, after: str, limit: int) -> Sequence[StoredRun]:
        return [StoredRun(*row) for row in self._execute(f"{_RUN} WHERE name > ? ORDER BY name LIMIT ?", after, limit)]

    def delete_run(self, run_id: str) -> None:
        self._execute("DELETE FROM runs WHERE id = ?", run_id)

    def append(self, run_id: str, entry: Entry) -> bool:
        added = self._execute(
            f"INSERT INTO entries (run_id, {_ENTRY}) "
            "SELECT id, ?, ?, ?, ?, ?, ?, ?, ? FROM runs WHERE id = ? ON CONFLICT DO NOTHING RETURNING 1",
            *entry,
            run_id,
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
