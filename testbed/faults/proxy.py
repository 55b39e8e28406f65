"""A loopback proxy that can lose the answer to a push."""

import socket
import threading
from contextlib import suppress
from itertools import cycle
from queue import SimpleQueue

from google.protobuf.message import DecodeError

from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.runs import status_from_wire

_FRAME_HEADER, _MESSAGE_HEADER, _DATA = 9, 5, 0


class Proxy:
    """Gives each new connection to the next server. Once armed, it cuts the connection in place of a push's answer.

    Attributes:
        withheld: The statuses that the server sent and the client never got.
    """

    def __init__(self, servers):
        self.armed = False
        self.withheld = SimpleQueue()
        self._ports = cycle([int(server.address.rpartition(":")[2]) for server in servers])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _spawn(self._accept)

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
                _spawn(self._requests, client, server)
                _spawn(self._answers, client, server)

    def _requests(self, client, server):
        with suppress(OSError):
            while data := client.recv(2**16):
                server.sendall(data)
        _cut(client, server)

    def _answers(self, client, server):
        with suppress(OSError), server.makefile("rb") as frames:
            while len(header := frames.read(_FRAME_HEADER)) == _FRAME_HEADER:
                body = frames.read(int.from_bytes(header[:3]))
                if self.armed and header[3] == _DATA and (status := _push_answer(body)):
                    self.armed = False
                    self.withheld.put(status)
                    break
                client.sendall(header + body)
        _cut(client, server)


def _push_answer(body):
    """Other answers hold a run where this holds a status, and so give no decision when they are read as one."""
    with suppress(DecodeError):
        status = pb.PushEventsResponse.FromString(body[_MESSAGE_HEADER:]).status
        if status.decision:
            return status_from_wire(status)
    return None


def _spawn(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _cut(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
