"""The two kinds of store, for benchmarks that run on each. Arguments pick: sqlite, postgresql."""

import itertools
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from testbed.postgres import Postgres, execute
from testbed.processes import ServerProcess
from tests.release.code import LATEST, unpack_release


class Places:
    """Makes empty stores of one kind, and servers on them."""

    def __init__(self, folder, postgres=None):
        self.title = "PostgreSQL" if postgres else "SQLite"
        self.folder, self._postgres, self._numbers = Path(folder), postgres, itertools.count()

    def new(self):
        return self._postgres.new_database() if self._postgres else str(self.folder / f"{next(self._numbers)}.db")

    def server(self, place=None, *arguments):
        return ServerProcess(place or self.new(), *arguments, log=self.folder / f"{next(self._numbers)}.log")

    def released_server(self):
        """The latest release's server, on an empty store."""
        number = next(self._numbers)
        return unpack_release(LATEST, self.folder / f"release-{number}").server(
            self.new(), self.folder / f"{number}.log"
        )

    def disk_bytes(self, place, *, rewritten=False):
        """Less the write-ahead log, whose size is fixed. PostgreSQL is vacuumed first, and if asked in full."""
        if not self._postgres:
            return Path(place).stat().st_size
        execute(place, f"VACUUM {'FULL' * rewritten} gibbs_monitor.entries")
        return execute(place, "SELECT pg_total_relation_size('gibbs_monitor.entries')")[0][0]


def each_kind():
    chosen = {"sqlite", "postgresql"} & set(sys.argv) or {"sqlite", "postgresql"}
    with TemporaryDirectory() as folder:
        if "sqlite" in chosen:
            yield Places(folder)
        if "postgresql" in chosen:
            with Postgres(syncs=True) as postgres:
                yield Places(folder, postgres)
