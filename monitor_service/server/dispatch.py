"""Binds the handlers to gRPC, with what every call shares: tokens, refusals, metrics and the limits on load."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from monitor_service.errors import InvalidInputError, MonitorError, UnavailableError
from monitor_service.limits import MAX_PENDING_BYTES, MAX_STREAMS
from monitor_service.server.handlers import Handlers
from monitor_service.server.server_settings import Access, bearer_token
from monitor_service.server.telemetry import ServiceMetrics, log_event
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.transport import error_to_wire

SERVICE = pb.DESCRIPTOR.services_by_name["MonitorService"]

_log = logging.getLogger(__name__)
Context = grpc.aio.ServicerContext[Any, Any]


class Dispatcher:
    def __init__(self, handlers: Handlers, metrics: ServiceMetrics, max_pending: int) -> None:
        self._handlers = handlers
        self._metrics = metrics
        self._max_pending = max_pending
        self._streams = self._pending = self._pending_bytes = 0

    def add_to(self, server: grpc.aio.Server) -> None:
        table = {}
        for method in SERVICE.methods:
            handler = getattr(self._handlers, re.sub(r"(?<!^)(?=[A-Z])", "_", method.name).lower())
            # Requests are parsed here and not by gRPC, which would answer a malformed one with UNKNOWN.
            parse = partial(self._parse_each if method.client_streaming else _parse, GetMessageClass(method.input_type))
            bind: Callable[..., Any] = grpc.unary_unary_rpc_method_handler
            if method.server_streaming:
                bind = grpc.unary_stream_rpc_method_handler
            if method.client_streaming:
                bind = grpc.stream_stream_rpc_method_handler
            table[method.name] = bind(
                (self._streaming if method.server_streaming else self._unary)(method.name, parse, handler),
                response_serializer=GetMessageClass(method.output_type).SerializeToString,
            )
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE.full_name, table)])

    async def refuse(self, method: str, context: Context, error: MonitorError) -> None:
        code, details, metadata = error_to_wire(error)
        self._metrics.requests.labels(method, code.name).inc()
        self._metrics.refusals.labels(error.cause).inc()
        log_event(
            "request refused", throttle=True, method=method, cause=error.cause, peer=context.peer(), error=details
        )
        await context.abort(code, details, metadata)

    @contextmanager
    def _admitted(self, data: bytes) -> Iterator[None]:
        if self._pending >= self._max_pending or self._pending_bytes + len(data) > MAX_PENDING_BYTES:
            raise UnavailableError("the monitor is overloaded; try again shortly")
        self._pending, self._pending_bytes = self._pending + 1, self._pending_bytes + len(data)
        try:
            yield
        finally:
            self._pending, self._pending_bytes = self._pending - 1, self._pending_bytes - len(data)

    async def _parse_each(self, kind: type[Message], stream: AsyncIterator[bytes]) -> AsyncGenerator[Message, None]:
        """A message is pending until the handler asks for the next, or closes this."""
        async for data in stream:
            with self._admitted(data):
                yield _parse(kind, data)

    def _unary(self, method: str, parse: Callable[[Any], Any], handler: Callable[..., Any]) -> Callable[..., Any]:
        latency = self._metrics.latency.labels(method)

        async def call(request: Any, context: Context) -> Any:
            started = time.perf_counter()
            async with self._answering(method, context):
                try:
                    with self._admitted(request):
                        return await handler(parse(request))
                finally:
                    latency.observe(time.perf_counter() - started)

        return call

    def _streaming(self, method: str, parse: Callable[[Any], Any], handler: Callable[..., Any]) -> Callable[..., Any]:
        async def call(request: Any, context: Context) -> None:
            async with self._answering(method, context):
                if self._streams >= MAX_STREAMS:
                    raise UnavailableError(f"the monitor has its limit of {MAX_STREAMS} streams open; try again later")
                self._streams += 1
                self._metrics.streams.inc()
                try:
                    async with aclosing(handler(parse(request))) as responses:
                        async for response in responses:
                            await context.write(response)
                finally:
                    self._streams -= 1
                    self._metrics.streams.dec()

        return call

    @asynccontextmanager
    async def _answering(self, method: str, context: Context) -> AsyncIterator[None]:
        try:
            yield
        except (asyncio.CancelledError, grpc.aio.BaseError):
            self._metrics.requests.labels(method, grpc.StatusCode.CANCELLED.name).inc()
            raise
        except Exception as error:
            if not isinstance(error, MonitorError):
                _log.exception("%s failed", method)
                error = MonitorError("the monitor failed; its log has the details")
            await self.refuse(method, context, error)
        self._metrics.requests.labels(method, grpc.StatusCode.OK.name).inc()


def _parse(kind: type[Message], data: bytes) -> Message:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InvalidInputError(f"the request is not a valid {kind.__name__}") from None


# A method that is not named here needs a write token, so one that is added later is closed until it is.
_READS = frozenset({"GetRun", "ListRuns", "WatchRun", "ListEvents", "ListCheckpoints", "GetFeatures"})


class TokenGate(grpc.aio.ServerInterceptor):
    def __init__(self, access: Access, dispatcher: Dispatcher) -> None:
        self._access = access
        self._dispatcher = dispatcher

    async def intercept_service(self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any) -> Any:
        service, _, method = handler_call_details.method.lstrip("/").partition("/")
        ours = service == SERVICE.full_name
        if not (self._access.open_health and service == "grpc.health.v1.Health"):
            header = next(
                (value for key, value in handler_call_details.invocation_metadata if key == "authorization"), ""
            )
            try:
                self._access.tokens.check(bearer_token(header), "write" if ours and method not in _READS else "read")
            except MonitorError as error:
                # A caller's own words must not become label values.
                return self._refusal(method if ours and method in SERVICE.methods_by_name else "other", error)
        return await continuation(handler_call_details)

    def _refusal(self, method: str, error: MonitorError) -> Any:
        async def refuse(_: Any, context: Context) -> None:
            await self._dispatcher.refuse(method, context, error)

        # A stream in both directions answers any kind of call, and reads no message.
        return grpc.stream_stream_rpc_method_handler(refuse)
