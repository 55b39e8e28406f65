"""Errors as gRPC statuses, and back."""

from typing import Any

import grpc

from monitor_service import errors
from monitor_service.errors import MonitorError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.fields import from_message, to_message

_KEY = "gibbs-refusal-bin"
# A status travels in a header, which gRPC caps at 8 KiB; a character can take 12 bytes there.
_LONGEST_MESSAGE = 600

_CODES: dict[type[MonitorError], grpc.StatusCode] = {
    errors.MonitorError: grpc.StatusCode.INTERNAL,
    errors.InvalidInputError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.UnknownRunError: grpc.StatusCode.NOT_FOUND,
    errors.ConfigMismatchError: grpc.StatusCode.ALREADY_EXISTS,
    errors.GapError: grpc.StatusCode.OUT_OF_RANGE,
    errors.ContradictionError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.RunExistsError: grpc.StatusCode.ALREADY_EXISTS,
    errors.RunBusyError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.UnsupportedError: grpc.StatusCode.UNIMPLEMENTED,
    errors.UnavailableError: grpc.StatusCode.UNAVAILABLE,
    errors.UnauthenticatedError: grpc.StatusCode.UNAUTHENTICATED,
    errors.ForbiddenError: grpc.StatusCode.PERMISSION_DENIED,
    errors.StoreError: grpc.StatusCode.DATA_LOSS,
}
CAUSES = {kind.cause: kind for kind in _CODES}
# Without a refusal attached, these come from the connection or a proxy, not from the monitor.
_TRANSPORT_CODES = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
}


def error_to_wire(error: MonitorError) -> tuple[grpc.StatusCode, str, tuple[tuple[str, bytes]]]:
    """The code, the details and the trailing metadata."""
    refusal = to_message(pb.Refusal, error).SerializeToString()
    return _CODES[CAUSES[error.cause]], str(error)[:_LONGEST_MESSAGE], ((_KEY, refusal),)


def error_from_wire(failure: grpc.RpcError, address: str) -> MonitorError:
    metadata: Any = failure.trailing_metadata()
    for key, value in metadata or ():
        if key == _KEY:
            refusal = from_message(pb.Refusal.FromString(value), {"Refusal": dict})
            fallback = errors.UnavailableError if refusal.pop("retryable") else MonitorError
            return CAUSES.get(refusal.pop("cause"), fallback)(failure.details() or "", **refusal)
    # gRPC's own text ends in the part that says what happened, such as "Connection refused".
    detail = (failure.details() or "").rpartition(": ")[2]
    if "handshake" in (failure.details() or "").lower():
        detail = f"the TLS handshake failed: {detail}"
    if failure.code() in _TRANSPORT_CODES:
        return errors.UnavailableError(f"no answer from the monitor at {address} ({detail})")
    kind = errors.UnsupportedError if failure.code() == grpc.StatusCode.UNIMPLEMENTED else MonitorError
    return kind(f"{address} answered {failure.code().name}: {failure.details()}")
