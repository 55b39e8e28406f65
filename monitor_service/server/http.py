"""The HTTP port: metrics and a health check."""

import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from monitor_service.server.address import Address, cannot_listen


class HttpServer(ThreadingHTTPServer):
    """Serves from its own threads, from construction until `close`."""

    def __init__(self, address: Address, metrics: CollectorRegistry) -> None:
        self.address_family = address.family
        self.metrics = metrics
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise cannot_listen(address, error) from None
        self.address = address._replace(port=self.server_address[1])
        threading.Thread(target=self.serve_forever, args=(0.05,), name="gibbs-http", daemon=True).start()

    def server_bind(self) -> None:
        # The parent class also looks up the host's name, which can hang where there is no DNS.
        socketserver.TCPServer.server_bind(self)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = 30

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            self._send(HTTPStatus.OK, encode(self.server.metrics), content_type)
        elif path == "/healthz":
            self._send(HTTPStatus.OK, b"ok\n")
        else:
            self._send(HTTPStatus.NOT_FOUND, b"Not found. This port serves /metrics and /healthz.\n")

    def _send(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain; charset=utf-8") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A line per scrape would bury the log."""
