"""Transport settings. Both ends are here because they must agree: a server drops a client that pings too often."""

from monitor_service.limits import MAX_MESSAGE_BYTES

DEFAULT_ADDRESS = "127.0.0.1:50051"

_BOTH = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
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
