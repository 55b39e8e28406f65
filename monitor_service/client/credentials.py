"""How a client proves who it is, and checks whom it is talking to."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import grpc

from monitor_service.errors import InvalidInputError
from monitor_service.wire.channel import check_token, read_secret


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """A token and TLS settings. Giving any of the files turns TLS on.

    Attributes:
        token: A bearer token.
        tls: Use TLS, with the system's authorities unless `tls_ca` is given.
        tls_ca: The authority that signed the monitor's certificate, in PEM.
        client_cert: A certificate, for a monitor that asks for one,
        client_key: and its key.
    """

    token: str | None = field(default=None, repr=False)
    tls: bool = False
    tls_ca: str | Path | None = None
    client_cert: str | Path | None = None
    client_key: str | Path | None = None

    def __post_init__(self) -> None:
        if self.token is not None:
            check_token(self.token, "token")
        if (self.client_cert is None) != (self.client_key is None):
            raise InvalidInputError("client_cert and client_key need each other", field="client_key")

    @classmethod
    def from_environment(cls) -> Self:
        """From GIBBS_MONITOR_TOKEN, _TLS (set it to 1), _TLS_CA, _CLIENT_CERT and _CLIENT_KEY."""

        def read(name: str) -> str | None:
            return os.environ.get(f"GIBBS_MONITOR_{name}", "").strip() or None

        return cls(
            token=read("TOKEN"),
            tls=(read("TLS") or "0").lower() not in ("0", "false", "no"),
            tls_ca=read("TLS_CA"),
            client_cert=read("CLIENT_CERT"),
            client_key=read("CLIENT_KEY"),
        )


def uses_tls(credentials: Credentials) -> bool:
    return bool(credentials.tls or credentials.tls_ca or credentials.client_cert)


def channel_credentials(credentials: Credentials) -> grpc.ChannelCredentials | None:
    if not uses_tls(credentials):
        return None
    files = (credentials.tls_ca, credentials.client_key, credentials.client_cert)
    return grpc.ssl_channel_credentials(*(None if file is None else read_secret(Path(file)) for file in files))
