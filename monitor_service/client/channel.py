"""gRPC calls to one monitor, whose failures are `MonitorError`s."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import grpc

from monitor_service.client.credentials import Credentials, channel_credentials
from monitor_service.client.stopping import cancelled_on_stop
from monitor_service.client.tls import TlsDiagnosis
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire import forks
from monitor_service.wire.channel import ROUTING_HEADER, client_options
from monitor_service.wire.refusals import error_from_wire

_SERVICE = pb.DESCRIPTOR.services_by_name["MonitorService"]
# Otherwise gRPC starts a thread for each stream, which Python 3.12 forbids while it exits.
_NO_THREAD_PER_STREAM = ("SingleThreadedUnaryStream", 1)


class Channel:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address = address
        self._identity = () if credentials.token is None else (("authorization", f"Bearer {credentials.token}"),)
        self._diagnosis = TlsDiagnosis(address, credentials)
        forks.note_use(self)
        options = [*client_options(address), _NO_THREAD_PER_STREAM]
        if (tls := channel_credentials(credentials)) is None:
            self._channel = grpc.insecure_channel(address, options)
        else:
            self._channel = grpc.secure_channel(address, tls, options)

    def call(self, method: str, request: Any, deadline: float) -> Any:
        """On the wire a call is a stream of one answer, and only a stream can be cancelled while it is awaited."""
        (response,) = self.stream(method, request, deadline)
        return response

    def stream(self, method: str, request: Any, deadline: float | None = None) -> Iterator[Any]:
        response_class = getattr(pb, _SERVICE.methods_by_name[method].output_type.name)
        start = self._channel.unary_stream(
            f"/{_SERVICE.full_name}/{method}", type(request).SerializeToString, response_class.FromString
        )
        responses = start(request, timeout=deadline, metadata=self._metadata(request))
        forks.note_use(responses)
        try:
            with cancelled_on_stop(responses.cancel):
                yield from responses
        except grpc.RpcError as failure:
            raise self._diagnosis.explain(error_from_wire(failure, self._address), failure.details() or "") from None
        finally:
            responses.cancel()

    def close(self) -> None:
        self._channel.close()

    def _metadata(self, request: Any) -> tuple[tuple[str, str], ...]:
        name = getattr(request, "name", None)
        return self._identity if name is None else (*self._identity, (ROUTING_HEADER, quote(name, safe="")))
