"""A loopback proxy whose connections can be cut, or made to lose every packet. What it carries may be TLS."""

import ctypes
import socket
import struct
import threading
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle

# Linux's socket options, and a filter of one instruction: accept no byte of the packet.
_ATTACH_FILTER, _DETACH_FILTER = 26, 27
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))


class Proxy:
    """Gives each new connection to the next of some addresses on loopback."""

    def __init__(self, addresses):
        self._ports = cycle([int(address.rpartition(":")[2]) for address in addresses])
        self._ends = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _spawn(self._accept)

    def cut(self):
        ends, self._ends = self._ends, []
        _cut(*ends)

    @contextmanager
    def dropping_packets(self):
        """As if a host had vanished: the kernel acknowledges nothing, and neither side is told."""
        self._set_on_all(_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(_DROP_ALL)))
        try:
            yield
        finally:
            self._set_on_all(_DETACH_FILTER, 0)

    def _set_on_all(self, option, value):
        self._listener.setsockopt(socket.SOL_SOCKET, option, value)
        for end in self._ends.copy():
            # It may be closed, or newer than the filter.
            with suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, option, value)

    def close(self):
        _cut(self._listener)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", next(self._ports)))
                except OSError:
                    client.close()
                    continue
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._ends += [client, server]
                _spawn(_carry, client, server)
                _spawn(_carry, server, client)


class Link:
    """A replica's own way to the database, through a proxy for each host in its URL."""

    def __init__(self, url):
        hosts = url.rpartition("@")[2].partition("/")[0]
        self._proxies = [Proxy([host]) for host in hosts.split(",")]
        self.url = url.replace(hosts, ",".join(proxy.address for proxy in self._proxies))

    @contextmanager
    def dropping_packets(self):
        with ExitStack() as stack:
            for proxy in self._proxies:
                stack.enter_context(proxy.dropping_packets())
            yield

    def close(self):
        for proxy in self._proxies:
            proxy.close()
            proxy.cut()


def _carry(source, target):
    with suppress(OSError):
        while data := source.recv(2**16):
            target.sendall(data)
    _cut(source, target)


def _spawn(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _cut(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
