"""A real PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from testbed.processes import free_port, needs


class Postgres:
    """Only processes crash in tests, never the machine, so by default it does not sync. Benchmarks need it to."""

    def __init__(self, *, syncs=False):
        self._fsync = "on" if syncs else "off"
        self.programs = Path(needs("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin")))).resolve().parent
        self.port, self.password = free_port(), secrets.token_hex(12)
        self._names = itertools.count()

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="gibbs-postgres-"))
        (self.folder / "password").write_text(self.password)
        # PostgreSQL will not run as root.
        self.user = "nobody" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)
        options = ("--username=lab", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8", "--no-sync")
        self.run("initdb", *options, "--locale=C", "data")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def run(self, program, *arguments):
        done = subprocess.run(
            [self.programs / program, *arguments],
            cwd=self.folder,
            user=self.user,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        options = f"-p {self.port} -c fsync={self._fsync} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self.run("pg_ctl", "start", "--pgdata=data", "--log=log", "--wait", "--options", options)

    def stop(self):
        """As in a crash: the next start recovers from the write-ahead log."""
        self.run("pg_ctl", "stop", "--pgdata=data", "--mode=immediate", "--wait")

    def standby(self):
        """A copy as it is now, which then hears nothing more: an asynchronous standby that has fallen behind."""
        place = self.url("postgres")
        self.run("pg_basebackup", f"--dbname={place}", "--pgdata=standby", "--checkpoint=fast", "--no-sync")
        (self.folder / "standby" / "standby.signal").touch()

    def fail_over(self):
        """The primary crashes, and the standby is promoted in its place."""
        self.stop()
        shutil.rmtree(self.folder / "data")
        (self.folder / "standby").rename(self.folder / "data")
        self.start()
        self.run("pg_ctl", "promote", "--pgdata=data", "--wait")

    def url(self, database):
        return f"postgresql://lab:{self.password}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"runs_{next(self._names)}"
        execute(self.url("postgres"), f"CREATE DATABASE {name}")
        return self.url(name)


def execute(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
