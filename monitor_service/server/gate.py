"""Checks the token of every gRPC call, before its request is read."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from monitor_service.errors import MonitorError
from monitor_service.server.access import Access, bearer_token
from monitor_service.server.dispatch import SERVICE, Context, Dispatcher

# A method that is not named here needs a write token, so one that is added later is closed until it is.
_READS = frozenset({"GetRun", "ListRuns", "WatchRun", "ListEvents", "ListCheckpoints", "GetFeatures"})


class Gate(grpc.aio.ServerInterceptor):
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
