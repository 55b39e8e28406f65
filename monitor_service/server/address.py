"""Addresses to listen on."""

import errno
import os
import socket
from collections.abc import Callable
from typing import NamedTuple

from monitor_service.errors import InvalidInputError, MonitorError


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
