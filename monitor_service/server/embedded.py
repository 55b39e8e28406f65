"""A monitor inside the sampler's own process."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

from monitor_service.server.service import serving
from monitor_service.server.settings import ServerSettings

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
        with ExitStack() as stack:
            if store is None:
                store = Path(stack.enter_context(TemporaryDirectory(prefix="gibbs-monitor-"))) / "runs.db"
            server = serving(ServerSettings(store=str(store), listen="127.0.0.1:0", http=http))
            self.address, self.http_address, _ = _wait_for(server.__aenter__())
            stack.callback(lambda: _wait_for(server.__aexit__(None, None, None)))
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _wait_for(work: Coroutine[Any, Any, T]) -> T:
    return asyncio.run_coroutine_threadsafe(work, _shared_loop()).result()


@cache
def _shared_loop() -> asyncio.AbstractEventLoop:
    """grpc.aio has one poller per process, and fills the log with errors when two loops read from it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="gibbs-monitor", daemon=True).start()
    return loop
