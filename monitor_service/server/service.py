"""Puts a server together and takes it apart in the right order, for the command or inside a sampler's process."""

import asyncio
import logging
import os
import shutil
import threading
import weakref
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from functools import cache, partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple, Self, TypeVar

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from monitor_service.errors import MonitorError
from monitor_service.server.dispatch import SERVICE, Dispatcher, TokenGate
from monitor_service.server.handlers import Handlers
from monitor_service.server.health import Health
from monitor_service.server.holds import Holds
from monitor_service.server.housekeeping import Housekeeping
from monitor_service.server.registry import Registry, Watchers
from monitor_service.server.run_metrics import RunCollector
from monitor_service.server.scheduling import Workers
from monitor_service.server.server_settings import (
    Access,
    Address,
    ServerSettings,
    cannot_listen,
    free_address,
    is_loopback,
)
from monitor_service.server.telemetry import ServiceMetrics, log_event
from monitor_service.server.web import HttpServer, Page
from monitor_service.store.locations import open_store
from monitor_service.wire.transport import SERVER_OPTIONS, grpc_is_inherited, note_grpc_use

# How long calls under way get to finish. A push that is cut off is either committed or not, and safe to resend.
_GRACE_SECONDS = 2.0


class Endpoints(NamedTuple):
    grpc: str
    http: str | None
    store: str


@asynccontextmanager
async def serving(settings: ServerSettings) -> AsyncIterator[Endpoints]:
    """A server that runs for the length of the block."""
    access, bounds = settings.access, settings.bounds
    tls = access.http_context()
    listen = _address(settings.listen, "listen", access)
    http_address = None if settings.http is None else _address(settings.http, "http", access)
    async with AsyncExitStack() as stack:
        metrics, watchers = ServiceMetrics(), Watchers()
        store = metrics.observe(stack.enter_context(closing(open_store(settings.store))))
        workers = Workers()
        registry = Registry(store, workers, watchers.notify, bounds.memory_events)
        metrics.registry.register(RunCollector(partial(registry.snapshot, bounds.metrics_expiry)))
        metrics.loaded_runs.set_function(lambda: sum(run.loaded for run in registry.runs()))
        metrics.resident_events.set_function(registry.resident_events)
        stack.callback(registry.unload_all)
        stack.push_async_callback(workers.close)
        page = Page(registry, asyncio.get_running_loop())
        checks = Health(store, workers)
        http = http_address and stack.enter_context(
            closing(HttpServer(http_address, metrics, page, checks, access, tls))
        )

        dispatcher = Dispatcher(
            Handlers(registry, watchers, workers, Holds(store, workers)), metrics, bounds.max_pending
        )
        server = grpc.aio.server(
            options=SERVER_OPTIONS, interceptors=[TokenGate(access, dispatcher)] if access.tokens else []
        )
        note_grpc_use(server)
        dispatcher.add_to(server)
        await checks.start()
        health_pb2_grpc.add_HealthServicer_to_server(checks.servicer, server)
        reflection.enable_server_reflection([SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        listen = _bind(server, listen, access)
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SECONDS)
        stack.callback(watchers.close)
        stack.push_async_callback(checks.servicer.enter_graceful_shutdown)
        stack.callback(workers.start(Housekeeping(store, registry, watchers, workers, bounds).run()).cancel)
        yield Endpoints(str(listen), str(http.address) if http else None, store.name)


def _address(text: str, field: str, access: Access) -> Address:
    address = free_address(text, field, access.check_exposure)
    if access.tokens and access.tls_cert is None and not is_loopback(address):
        log_event("tokens cross the network in the clear; give --tls-cert, or end TLS at a proxy", logging.WARNING)
    return address


def _bind(server: grpc.aio.Server, address: Address, access: Access) -> Address:
    try:
        if (credentials := access.grpc_credentials()) is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError as error:
        raise cannot_listen(address, error) from None


T = TypeVar("T")

_loop_lock = threading.Lock()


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
        if grpc_is_inherited():
            raise MonitorError(
                "this process was forked from one that uses gRPC, so it cannot serve; give it the address of the "
                'parent\'s monitor, or start it with multiprocessing.get_context("spawn")'
            )
        self._pid = os.getpid()
        note_grpc_use(self)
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
    # Threads that begin together would each miss the cache, and make a loop of their own.
    with _loop_lock:
        loop = _shared_loop()
    return asyncio.run_coroutine_threadsafe(work, loop).result()


@cache
def _shared_loop() -> asyncio.AbstractEventLoop:
    """grpc.aio has one poller per process, and fills the log with errors when two loops read from it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="gibbs-monitor", daemon=True).start()
    return loop
