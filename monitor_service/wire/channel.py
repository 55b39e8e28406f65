"""Transport settings. Both ends are here because they must agree: a server drops a client that pings too often."""

import re
from pathlib import Path

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_MESSAGE_BYTES

DEFAULT_ADDRESS = "127.0.0.1:50051"
#: The run's name, percent-encoded, for a proxy to route by. The server never reads it.
ROUTING_HEADER = "gibbs-run"

#: Creation keys, writers and KeepRun.
HOLDS = "holds"
#: Goals, starts, energies, weights and a rate as a table.
GOALS = "goals"
FEATURES = (HOLDS, GOALS)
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
