import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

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
    assert execute(tmp_path / "runs.db", "PRAGMA user_version") == [(4,)]


# Python's module names two functions that an older library lacks, and that the store never calls.
ON_OLD_SQLITE = """
import os, pathlib, sys
flags = sys.getdlopenflags()
sys.setdlopenflags(os.RTLD_LAZY)
import sqlite3
sys.setdlopenflags(flags)
assert sqlite3.sqlite_version.startswith(sys.argv[1]), sqlite3.sqlite_version
import pytest
from testbed.faults.migration import check_opens_whole, released_store
check_opens_whole(*released_store(pathlib.Path(sys.argv[2], "released.db")))
exec(pathlib.Path("README.md").read_text().split("```python")[1].split("```")[0])
sys.exit(pytest.main(["tests/store/test_contract.py", "-k", "sqlite", f"--basetemp={sys.argv[2]}"]))
"""


@pytest.mark.parametrize("version", ["3.26", "3.34"])
def test_the_store_and_the_readme_work_on_the_sqlite_of_enterprise_linux(version, tmp_path):
    libraries = Path(sys.prefix, f"sqlite-{version}", "lib")
    if not libraries.is_dir():
        pytest.skip(f"SQLite {version} is not installed: .ci/old-sqlite does that")
    done = subprocess.run(
        [sys.executable, "-c", ON_OLD_SQLITE, version, tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"LD_LIBRARY_PATH": str(libraries)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (done.returncode, "converged at a depth of" in done.stdout) == (0, True), done.stdout + done.stderr


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InvalidInputError, match="a folder that exists"):
        SqliteStore(tmp_path / "absent" / "runs.db")
