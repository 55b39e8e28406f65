import sqlite3
from contextlib import closing

import pytest

from monitor_service import InvalidInputError, StoreError
from monitor_service.store.sqlite import SqliteStore


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def from_a_newer_release(path):
    SqliteStore(path).close()
    execute(path, "PRAGMA user_version = 99")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (from_a_newer_release, "format 99, from a newer release"),
        (lambda path: execute(path, "CREATE TABLE notes (text)"), "of another program"),
        (lambda path: path.write_text("omega\n" * 500), "damaged or is not a store"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_by_name_and_left_alone(tmp_path, make, message):
    path = tmp_path / "runs.db"
    make(path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=message) as refusal:
        SqliteStore(path)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def test_a_store_is_held_under_any_of_its_paths_until_it_is_closed(tmp_path):
    (tmp_path / "link.db").symlink_to(tmp_path / "runs.db")
    with closing(SqliteStore(tmp_path / "runs.db")), pytest.raises(StoreError, match="another server holds"):
        SqliteStore(tmp_path / "link.db")
    SqliteStore(tmp_path / "link.db").close()
    assert execute(tmp_path / "runs.db", "PRAGMA user_version") == [(3,)]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InvalidInputError, match="a folder that exists"):
        SqliteStore(tmp_path / "absent" / "runs.db")
