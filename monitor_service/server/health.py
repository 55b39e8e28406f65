"""Whether a server can do its work, as gRPC health and the HTTP probes report it."""

import asyncio
import logging

from grpc_health.v1 import health, health_pb2

from monitor_service.errors import MonitorError
from monitor_service.server.dispatch import SERVICE
from monitor_service.server.scheduling import Workers
from monitor_service.server.telemetry import log_event
from monitor_service.store.contract import Store, SupersededError

_CHECK_SECONDS = 1.0
# A shorter outage, such as a restart of the database, is not worth moving every sampler to another replica.
_OUTAGE_SECONDS = 10.0


class Health:
    """Asks a shared store for its format every second. Any thread may read the attributes.

    Attributes:
        trouble: Why the server should be sent no calls, or empty text.
        superseded: The trouble, if the store's format has changed. Waiting does not mend that.
    """

    def __init__(self, store: Store, workers: Workers) -> None:
        self._store, self._workers = store, workers
        self.servicer = health.aio.HealthServicer()
        self.trouble = self.superseded = ""

    async def start(self) -> None:
        await self._report("")
        if self._store.shared:
            self._workers.start(self._watch())

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            asking = self._workers.start(self._await_an_answer())
            await asyncio.wait([asking], timeout=_OUTAGE_SECONDS)
            if not asking.done():
                await self._report(f"the store has not answered for {_OUTAGE_SECONDS:g} s")
            self.superseded = await asking
            await self._report(self.superseded)

    async def _await_an_answer(self) -> str:
        """Ask until the store answers. Returns the refusal if its format has moved, and otherwise empty text."""
        while True:
            try:
                await self._workers.do_once(self._store.check_format)
            except SupersededError as error:
                return str(error)
            except MonitorError:
                await asyncio.sleep(_CHECK_SECONDS)
            else:
                return ""

    async def _report(self, trouble: str) -> None:
        if trouble and trouble != self.trouble:
            log_event("unhealthy", logging.ERROR, error=trouble)
        elif self.trouble and not trouble:
            log_event("healthy again")
        self.trouble = trouble
        states = health_pb2.HealthCheckResponse
        for name in ("", SERVICE.full_name):
            await self.servicer.set(name, states.NOT_SERVING if trouble else states.SERVING)
