"""gRPC calls to one monitor, whose failures are `MonitorError`s."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import grpc

from monitor_service.client.credentials import Credentials, channel_credentials
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire import forks
from monitor_service.wire.channel import ROUTING_HEADER, client_options
from monitor_service.wire.refusals import error_from_wire


class Channel:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address = address
        self._identity = () if credentials.token is None else (("authorization", f"Bearer {credentials.token}"),)
        forks.note_use(self)
        if (tls := channel_credentials(credentials)) is None:
            self._channel = grpc.insecure_channel(address, client_options(address))
        else:
            self._channel = grpc.secure_channel(address, tls, client_options(address))
        self._stub = MonitorServiceStub(self._channel)

    def call(self, method: str, request: Any, deadline: float) -> Any:
        try:
            return getattr(self._stub, method)(request, timeout=deadline, metadata=self._metadata(request))
        except grpc.RpcError as failure:
            raise error_from_wire(failure, self._address) from None

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        responses = getattr(self._stub, method)(request, metadata=self._metadata(request))
        try:
            yield from responses
        except grpc.RpcError as failure:
            raise error_from_wire(failure, self._address) from None
        finally:
            responses.cancel()

    def close(self) -> None:
        self._channel.close()

    def _metadata(self, request: Any) -> tuple[tuple[str, str], ...]:
        name = getattr(request, "name", None)
        return self._identity if name is None else (*self._identity, (ROUTING_HEADER, quote(name, safe="")))
