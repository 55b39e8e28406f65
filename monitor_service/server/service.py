"""Puts a server together, and takes it apart in the right order."""

import asyncio
import logging
from collections.abc import AsyncIterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from monitor_service.errors import MonitorError
from monitor_service.limits import MAX_METRIC_RUNS
from monitor_service.server.address import cannot_listen, free_address
from monitor_service.server.dispatch import SERVICE, Dispatcher
from monitor_service.server.handlers import Handlers
from monitor_service.server.http import HttpServer
from monitor_service.server.metrics import ServiceMetrics
from monitor_service.server.registry import Registry
from monitor_service.server.run_metrics import RunCollector
from monitor_service.server.watchers import Watchers
from monitor_service.store.sqlite import SqliteStore
from monitor_service.wire.channel import SERVER_OPTIONS

_WORKERS = 8
# How long calls under way get to finish. A push that is cut off is either committed or not, and safe to resend.
_GRACE_SECONDS = 2.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    store: str
    listen: str
    http: str | None


class Endpoints(NamedTuple):
    grpc: str
    http: str | None


@asynccontextmanager
async def serving(settings: ServerSettings) -> AsyncIterator[Endpoints]:
    """A server that runs for the length of the block."""
    listen = free_address(settings.listen, "listen")
    http_address = None if settings.http is None else free_address(settings.http, "http")
    async with AsyncExitStack() as stack:
        metrics, watchers = ServiceMetrics(), Watchers()
        store = stack.enter_context(closing(SqliteStore(settings.store)))
        registry = Registry(metrics.observe(store), watchers.notify)
        metrics.registry.register(RunCollector(registry.snapshot))
        stack.callback(registry.unload_all)
        workers = stack.enter_context(ThreadPoolExecutor(_WORKERS, "gibbs-worker"))
        http = http_address and stack.enter_context(closing(HttpServer(http_address, metrics.registry)))

        server = grpc.aio.server(options=SERVER_OPTIONS)
        Dispatcher(Handlers(registry, watchers, workers), metrics).add_to(server)
        checks = health.aio.HealthServicer()
        await checks.set(SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        reflection.enable_server_reflection([SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        try:
            listen = listen._replace(port=server.add_insecure_port(str(listen)))
        except RuntimeError as error:
            raise cannot_listen(listen, error) from None
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SECONDS)
        stack.callback(watchers.close)
        stack.push_async_callback(checks.enter_graceful_shutdown)
        stack.callback(asyncio.create_task(_recall_runs(registry, workers)).cancel)
        yield Endpoints(str(listen), str(http.address) if http else None)


async def _recall_runs(registry: Registry, workers: Executor) -> None:
    """After a restart, bring runs back into the metrics, so that one whose sampler has died is seen to stall."""
    loop = asyncio.get_running_loop()
    with suppress(MonitorError):
        for run in await loop.run_in_executor(workers, registry.page, "", MAX_METRIC_RUNS):
            try:
                await loop.run_in_executor(workers, run.describe)
            except MonitorError as error:
                _log.error("%s", error)
