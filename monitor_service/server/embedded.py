"""A monitor inside the sampler's own process."""

import asyncio
import os
import shutil
import threading
import weakref
from collections.abc import Coroutine
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, Self, TypeVar

from monitor_service.errors import MonitorError
from monitor_service.server.service import serving
from monitor_service.server.settings import ServerSettings
from monitor_service.wire import forks

T = TypeVar("T")


class EmbeddedMonitor:
    """The real server, on a free loopback port and a background thread, from construction until `close`.

    Args:
        store: A SQLite file to keep the runs in. By default they last until `close`.
        http: HOST:PORT, on loopback, for the metrics. By default there are none.

    Attributes:
        address: What to give to `MonitorClient`.
        http_address: HOST:PORT of the metrics, if they are served.
    """

    def __init__(self, *, store: str | Path | None = None, http: str | None = None) -> None:
        if forks.is_inherited():
            raise MonitorError(
                "this process was forked from one that uses gRPC, so it cannot serve; give it the address of the "
                'parent\'s monitor, or start it with multiprocessing.get_context("spawn")'
            )
        self._pid = os.getpid()
        forks.note_use(self)
        with ExitStack() as stack:
            if store is None:
                folder = mkdtemp(prefix="gibbs-monitor-")
                stack.callback(weakref.finalize(self, _remove, folder, self._pid))
                store = Path(folder) / "runs.db"
            server = serving(ServerSettings(store=str(store), listen="127.0.0.1:0", http=http))
            self.address, self.http_address, _ = _wait_for(server.__aenter__())
            stack.callback(lambda: _wait_for(server.__aexit__(None, None, None)))
            self._resources = stack.pop_all()

    def close(self) -> None:
        # A forked child has only a copy, and the monitor is its parent's.
        if self._pid == os.getpid():
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _remove(folder: str, owner: int) -> None:
    if owner == os.getpid():
        shutil.rmtree(folder, ignore_errors=True)


def _wait_for(work: Coroutine[Any, Any, T]) -> T:
    return asyncio.run_coroutine_threadsafe(work, _shared_loop()).result()


@cache
def _shared_loop() -> asyncio.AbstractEventLoop:
    """grpc.aio has one poller per process, and fills the log with errors when two loops read from it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="gibbs-monitor", daemon=True).start()
    return loop
