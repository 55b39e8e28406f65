"""Puts a server together, and takes it apart in the right order."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from typing import NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from monitor_service.server.access import Access, is_loopback
from monitor_service.server.address import Address, cannot_listen, free_address
from monitor_service.server.dispatch import SERVICE, Dispatcher
from monitor_service.server.gate import Gate
from monitor_service.server.handlers import Handlers
from monitor_service.server.health import Health
from monitor_service.server.holds import Holds
from monitor_service.server.housekeeping import Housekeeping
from monitor_service.server.http import HttpServer
from monitor_service.server.logs import log_event
from monitor_service.server.metrics import ServiceMetrics
from monitor_service.server.page import Page
from monitor_service.server.registry import Registry
from monitor_service.server.run_metrics import RunCollector
from monitor_service.server.settings import ServerSettings
from monitor_service.server.watchers import Watchers
from monitor_service.server.workers import Workers
from monitor_service.store.places import open_store
from monitor_service.wire import forks
from monitor_service.wire.channel import SERVER_OPTIONS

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
            options=SERVER_OPTIONS, interceptors=[Gate(access, dispatcher)] if access.tokens else []
        )
        forks.note_use(server)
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
