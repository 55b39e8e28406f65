"""What both ends of gRPC share: settings, errors as statuses and back, and whether a fork has made gRPC unusable.

The settings of the two ends must agree: a server drops a client that pings too often.
"""

import ctypes
import os
import re
import sys
from pathlib import Path
from typing import Any
from weakref import WeakSet

import grpc

from monitor_service import errors
from monitor_service.errors import InvalidInputError, MonitorError
from monitor_service.limits import MAX_MESSAGE_BYTES
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import from_message, to_message

DEFAULT_ADDRESS = "127.0.0.1:50051"
#: The run's name, percent-encoded, for a proxy to route by. The server never reads it.
ROUTING_HEADER = "gibbs-run"

#: Creation keys, writers and KeepRun.
HOLDS = "holds"
#: Goals, starts, energies, weights and a rate as a table.
GOALS = "goals"
#: A group's observables, energies by step and pair, and the settings in `OBSERVABLE_SETTINGS`.
OBSERVABLES = "observables"
FEATURES = (HOLDS, GOALS, OBSERVABLES)
#: A chain's holder that is silent for this long has died. A client calls twice a second, and within two seconds of a
#: restart of the monitor.
SILENCE_SECONDS = 5.0

_BOTH = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # A cut connection is noticed within the sum of these. A server of release 0.1 allows a ping every 5 s.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    # Without this, recent versions of gRPC wait a minute whatever the line above says.
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]

SERVER_OPTIONS = [
    *_BOTH,
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # By default a second server on the same port would silently take half of the connections.
    ("grpc.so_reuseport", 0),
]


def client_options(address: str) -> list[tuple[str, int]]:
    loopback = address.startswith(("127.", "localhost:", "[::1]:"))
    return [
        *_BOTH,
        # gRPC would send even loopback traffic to http_proxy.
        ("grpc.enable_http_proxy", int(not loopback)),
        # The defaults let the pause between attempts grow to two minutes, and share it between channels.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1_000),
        ("grpc.use_local_subchannel_pool", 1),
    ]


def check_token(token: str, origin: str) -> None:
    """An error never quotes the token."""
    if not re.fullmatch(r"[!-~]{1,1000}", token):
        raise InvalidInputError(f"{origin}: a token is 1 to 1,000 ASCII characters, with no spaces", field="token")


def read_secret(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None


_users: WeakSet[object] = WeakSet()
_used = False
_inherited = False


def note_grpc_use(user: object) -> None:
    """Call with whatever holds a channel, a call or a server."""
    global _used
    _used = True
    _users.add(user)


def grpc_is_inherited() -> bool:
    """Whether gRPC here is a copy of a parent's, with none of its threads and with locks that they may hold."""
    return _inherited


def _after_fork() -> None:
    global _inherited
    _inherited = _used
    # Their destructors would close the parent's connections, or wait for its threads, so they must never run here.
    for user in _users:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(user))


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_after_fork)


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
