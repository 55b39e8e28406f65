"""A loopback proxy whose connections can be cut. It does not read what it carries, so that may be TLS."""

import socket
import threading
from contextlib import suppress
from itertools import cycle


class Proxy:
    """Gives each new connection to the next server."""

    def __init__(self, servers):
        self._ports = cycle([int(server.address.rpartition(":")[2]) for server in servers])
        self._ends = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _spawn(self._accept)

    def cut(self):
        ends, self._ends = self._ends, []
        _cut(*ends)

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
