"""A real PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from testbed.processes import free_port, needs, wait_for


class Postgres:
    """Only processes crash in tests, never the machine, so by default it does not sync. Benchmarks need it to."""

    def __init__(self, *, syncs=False, spare=False):
        # With a spare port for a standby, URLs name both. While it is unused it is held, so nothing else answers there.
        self._spare = _reserve(0) if spare else None
        self._fsync = "on" if syncs else "off"
        self.programs = Path(needs("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin")))).resolve().parent
        self.port, self.password = free_port(), secrets.token_hex(12)
        self._data = "data"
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
        if self._spare:
            self._spare.close()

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

    def start(self, data=None, port=None):
        data = data or self._data
        options = (
            f"-p {port or self.port} -c fsync={self._fsync} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        )
        self.run("pg_ctl", "start", f"--pgdata={data}", f"--log={data}.log", "--wait", "--options", options)

    def stop(self):
        """As in a crash: the next start recovers from the write-ahead log."""
        self.run("pg_ctl", "stop", f"--pgdata={self._data}", "--mode=immediate", "--wait")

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

    @contextmanager
    def synchronous_failover(self):
        """A standby on the spare port confirms each commit of the block, and takes over when the primary crashes."""
        data, port, admin = (
            f"data-{next(self._names)}",
            self._spare.getsockname()[1],
            self._url([self.port], "postgres"),
        )
        self.run("pg_basebackup", f"--dbname={admin}", f"--pgdata={data}", "--checkpoint=fast", "--no-sync", "-R")
        self._spare.close()
        self.start(data, port)
        execute(admin, "ALTER SYSTEM SET synchronous_standby_names = '*'")
        execute(admin, "SELECT pg_reload_conf()")
        wait_for(lambda: execute(admin, "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"))
        yield
        self.stop()
        shutil.rmtree(self.folder / self._data)
        self._spare, self.port, self._data = _reserve(self.port), port, data
        self.run("pg_ctl", "promote", f"--pgdata={data}", "--wait")

    def url(self, database):
        return self._url([self.port, *([self._spare.getsockname()[1]] if self._spare else [])], database)

    def _url(self, ports, database):
        return f"postgresql://lab:{self.password}@{','.join(f'127.0.0.1:{port}' for port in ports)}/{database}"

    def new_database(self):
        name = f"runs_{next(self._names)}"
        execute(self.url("postgres"), f"CREATE DATABASE {name}")
        return self.url(name)


def _reserve(port):
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", port))
    return holder


def execute(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
