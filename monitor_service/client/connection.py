"""A channel to a monitor, whose failures are `MonitorError`s."""

import logging
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar
from urllib.parse import quote

import grpc

from monitor_service.client.credentials import Credentials, channel_credentials
from monitor_service.errors import InvalidInputError, MonitorError, UnavailableError
from monitor_service.rule.groups import Batch
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.channel import ROUTING_HEADER, client_options
from monitor_service.wire.events import batch_to_wire
from monitor_service.wire.refusals import error_from_wire
from monitor_service.wire.runs import status_from_wire

T = TypeVar("T")

_DEADLINE_SECONDS = 30.0
_SHORTEST_DEADLINE_SECONDS = 5.0
_QUIET_SECONDS = 2.0
_REMINDER_SECONDS = 60.0
log = logging.getLogger("monitor_service.client")


class Outage:
    """A run of failed attempts: how long it has lasted, how long to pause, and when to say so."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._pause = 0.0
        self._speak_at = _QUIET_SECONDS

    @property
    def seconds(self) -> float:
        return 0.0 if self._began is None else time.monotonic() - self._began

    def failed(self, error: MonitorError) -> float:
        """Count a failure, and return the pause before the next attempt."""
        if self._began is None:
            self._began = time.monotonic()
        if self.seconds >= self._speak_at:
            self._speak_at = self.seconds + _REMINDER_SECONDS
            log.warning("%s; still trying after %.0f s", error, self.seconds)
        self._pause = min(2 * self._pause or 0.05, 1.0)
        # Jitter spreads out the samplers that lost one server together. It must not draw from a seeded generator.
        return self._pause * random.SystemRandom().uniform(0.5, 1.0)

    def ended(self) -> None:
        if self._speak_at > _QUIET_SECONDS:
            log.warning("the monitor is back after %.0f s", self.seconds)
        self._began, self._pause, self._speak_at = None, 0.0, _QUIET_SECONDS


class Connection:
    def __init__(self, address: str, patience: float, credentials: Credentials) -> None:
        if not address.startswith("unix:") and not address.rpartition(":")[2].isdigit():
            raise InvalidInputError(f"the monitor's address is {address!r}; it must be HOST:PORT", field="address")
        self.address = address
        self.patience = patience
        self._identity = () if credentials.token is None else (("authorization", f"Bearer {credentials.token}"),)
        if (tls := channel_credentials(credentials)) is None:
            self._channel = grpc.insecure_channel(address, client_options(address))
        else:
            self._channel = grpc.secure_channel(address, tls, client_options(address))
        self._stub = MonitorServiceStub(self._channel)

    def call(self, method: str, request: Any, deadline: float = _DEADLINE_SECONDS) -> Any:
        """One attempt."""
        try:
            return getattr(self._stub, method)(request, timeout=deadline, metadata=self._metadata(request))
        except grpc.RpcError as failure:
            raise error_from_wire(failure, self.address) from None

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        responses = getattr(self._stub, method)(request, metadata=self._metadata(request))
        try:
            yield from responses
        except grpc.RpcError as failure:
            raise error_from_wire(failure, self.address) from None
        finally:
            responses.cancel()

    def push(self, run: RunInfo, source: str, first_index: int, batch: Batch) -> Status:
        """One attempt."""
        request = pb.PushEventsRequest(
            name=run.name, run_id=run.id, source=source, first_index=first_index, **batch_to_wire(batch)
        )
        return status_from_wire(self.call("PushEvents", request).status)

    def ask(self, method: str, request: Any) -> Any:
        """A call that is retried."""
        deadline = min(max(self.patience, _SHORTEST_DEADLINE_SECONDS), _DEADLINE_SECONDS)
        return self.persist(lambda: self.call(method, request, deadline))

    def persist(self, attempt: Callable[[], T]) -> T:
        outage, began = Outage(), time.monotonic()
        while True:
            try:
                result = attempt()
            except UnavailableError as error:
                if time.monotonic() - began >= self.patience:
                    raise
                self.pause(outage, error)
            else:
                outage.ended()
                return result

    def pause(self, outage: Outage, error: UnavailableError) -> None:
        """Wait for the next attempt, or raise the error once patience has run out."""
        if outage.seconds >= self.patience:
            raise error
        time.sleep(outage.failed(error))

    def close(self) -> None:
        self._channel.close()

    def _metadata(self, request: Any) -> tuple[tuple[str, str], ...]:
        name = getattr(request, "name", None)
        return self._identity if name is None else (*self._identity, (ROUTING_HEADER, quote(name, safe="")))
