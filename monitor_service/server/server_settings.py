"""How a server is set up: where it listens, who may connect, and its bounds. See `docs/guides/operations.md`."""

import errno
import hashlib
import os
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Literal, NamedTuple

import grpc

from monitor_service.errors import ForbiddenError, InvalidInputError, MonitorError, UnauthenticatedError
from monitor_service.wire.transport import check_token, read_secret


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET


def free_address(text: str, field: str, check: Callable[[Address], None]) -> Address:
    """The one numeric address that HOST:PORT names, passed by `check` and free. With no host it is loopback.

    Given a name with two addresses, gRPC is content to bind whichever another server has left.
    """
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InvalidInputError(f"{field} is {text!r}; it must be HOST:PORT, such as 127.0.0.1:50051", field=field)
    try:
        found = socket.getaddrinfo(host.strip("[]") or "127.0.0.1", None, type=socket.SOCK_STREAM)
        address = Address(str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), int(port))
        check(address)
        socket.create_server(address, family=address.family).close()
    except (OSError, UnicodeError) as error:
        raise cannot_listen(text, error) from None
    return address


def cannot_listen(address: object, error: Exception) -> MonitorError:
    code = getattr(error, "errno", None)
    if code == errno.EADDRINUSE:
        return MonitorError(f"cannot listen on {address}: the port is in use; stop that server, or choose another port")
    return MonitorError(f"cannot listen on {address}: {os.strerror(code) if code and code > 0 else error}")


Role = Literal["read", "write"]

_SHORTEST_TOKEN = 16


class Tokens:
    """Bearer tokens, held as digests: comparing those takes a time that says nothing about a token."""

    def __init__(self, tokens: Iterable[tuple[Role, str, str]] = ()) -> None:
        """Takes each token's role, the token, and where it came from, for errors."""
        self._roles: dict[bytes, Role] = {}
        for role, token, origin in tokens:
            check_token(token, origin)
            if len(token) < _SHORTEST_TOKEN:
                raise InvalidInputError(f"{origin}: a token needs at least {_SHORTEST_TOKEN} characters")
            if self._roles.setdefault(_digest(token), role) != role:
                raise InvalidInputError(f"{origin}: this token is given both roles")

    def __bool__(self) -> bool:
        return bool(self._roles)

    def check(self, token: str | None, needed: Role) -> None:
        """A write token can read too. With no tokens set, anything goes."""
        if not self._roles:
            return
        if token is None:
            raise UnauthenticatedError("this monitor needs a bearer token; set GIBBS_MONITOR_TOKEN")
        role = self._roles.get(_digest(token))
        if role is None:
            raise UnauthenticatedError("this monitor does not know the token")
        if needed == "write" and role != "write":
            raise ForbiddenError("this token can only read; this call needs a write token")


def bearer_token(authorization: str) -> str | None:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def read_tokens(path: Path) -> Iterator[tuple[Role, str, str]]:
    """From lines of `read TOKEN` or `write TOKEN`. An error never quotes the file."""
    found = False
    for number, line in enumerate(read_secret(path).decode("utf-8-sig", errors="replace").splitlines(), 1):
        words, origin = line.split(), f"{path}, line {number}"
        if not words or words[0].startswith("#"):
            continue
        if len(words) != 2 or words[0] not in ("read", "write"):
            raise InvalidInputError(f"{origin}: write 'read TOKEN' or 'write TOKEN'")
        found = True
        yield "write" if words[0] == "write" else "read", words[1], origin
    if not found:
        raise InvalidInputError(f"{path} holds no token, which would leave the monitor open")


@dataclass(frozen=True, kw_only=True)
class Access:
    tokens: Tokens = field(default_factory=Tokens)
    allow_anonymous: bool = False
    open_health: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None

    def check_exposure(self, address: Address) -> None:
        if not (is_loopback(address) or self.tokens or self.allow_anonymous):
            raise InvalidInputError(
                f"{address} is beyond loopback, and anyone who reaches it could read, stop or delete runs; "
                "give --tokens, or --allow-anonymous"
            )

    def http_context(self) -> ssl.SSLContext | None:
        """The TLS context of the HTTP port. Making it also checks the TLS files, for which gRPC has no clear errors."""
        if not (self.tls_cert or self.tls_key or self.tls_client_ca):
            return None
        if self.tls_cert is None or self.tls_key is None:
            raise InvalidInputError("TLS needs both --tls-cert and --tls-key")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            # The empty password keeps OpenSSL from asking for one at the terminal.
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            raise InvalidInputError(
                f"{self.tls_cert} and {self.tls_key} must be a certificate and its plain key, in PEM: {error.strerror}"
            ) from None
        if self.tls_client_ca is not None:
            try:
                context.load_verify_locations(self.tls_client_ca)
            except OSError as error:
                raise InvalidInputError(f"{self.tls_client_ca} must be certificates in PEM: {error.strerror}") from None
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def grpc_credentials(self) -> grpc.ServerCredentials | None:
        if self.tls_cert is None or self.tls_key is None:
            return None
        authority = None if self.tls_client_ca is None else read_secret(self.tls_client_ca)
        pair = (read_secret(self.tls_key), read_secret(self.tls_cert))
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)


def is_loopback(address: Address) -> bool:
    return ip_address(address.host).is_loopback


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


@dataclass(frozen=True, kw_only=True)
class Bounds:
    idle_seconds: float = 300.0
    metrics_expiry: float = 3600.0
    retain_days: float | None = None
    memory_events: int = 100_000_000
    max_pending: int = 2000


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    # A URL may hold a password.
    store: str = field(repr=False)
    listen: str
    http: str | None
    access: Access = field(default_factory=Access)
    bounds: Bounds = field(default_factory=Bounds)
