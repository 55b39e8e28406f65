"""A server's runs with no gRPC and no housekeeping, and a store's rows with no server."""

import asyncio
import inspect
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from monitor_service.server.housekeeping import Compactor
from monitor_service.server.registry import Registry
from monitor_service.server.scheduling import Workers
from testbed.postgres import execute


def query(place, statement):
    """Reads either kind of store, while a server may hold it."""
    if "://" in str(place):
        return execute(f"{place}?options=-csearch_path%3Dgibbs_monitor", statement)
    with closing(sqlite3.connect(f"file:{place}?mode=ro", uri=True)) as connection:
        return connection.execute(statement).fetchall()


class Direct:
    """One replica, whose event loop runs only during a call."""

    def __init__(self, store):
        self._loop, self._store = asyncio.new_event_loop(), store
        self.workers = Workers()
        self.registry = Registry(store, self.workers, lambda _: None, 10**9)

    def wait(self, coroutine):
        # In a thread, since the caller may itself be inside another replica's loop.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(self._loop.run_until_complete, coroutine).result()

    def open(self, name, config):
        return _Blocking(self, self.registry.open(name, config, {}))

    def get(self, name):
        return _Blocking(self, self.wait(self.registry.get(name)))

    def compact(self):
        self.wait(Compactor(self._store, self.registry, self.workers, idle_seconds=0).step())

    def __del__(self):
        self._loop.close()


class _Blocking:
    def __init__(self, server, run):
        self._server, self.run = server, run

    def __getattr__(self, name):
        member = getattr(self.run, name)
        return (lambda *a: self._server.wait(member(*a))) if inspect.iscoroutinefunction(member) else member
