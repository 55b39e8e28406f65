"""The HTTP port: the read-only page with the documents that it polls, the metrics, and the health checks."""

import asyncio
import base64
import json
import socketserver
import ssl
import sys
import threading
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl, urlsplit

from prometheus_client.exposition import choose_encoder

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError, UnknownRunError
from monitor_service.limits import MAX_HTTP_CONNECTIONS
from monitor_service.model.verdict import Checkpoint
from monitor_service.report.documents import detail_of, summary_of
from monitor_service.run_info import RunInfo, check_name
from monitor_service.server.health import Health
from monitor_service.server.registry import Registry
from monitor_service.server.served_run import ServedRun
from monitor_service.server.server_settings import Access, Address, bearer_token, cannot_listen, is_loopback
from monitor_service.server.telemetry import ServiceMetrics

T = TypeVar("T")

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_REFUSALS = {UnknownRunError: HTTPStatus.NOT_FOUND, InvalidInputError: HTTPStatus.BAD_REQUEST}
_PAGE_RUNS = 50
# Shorter than the page's own patience, so that a long replay is not taken for a lost server.
_PATIENCE_SECONDS = 5.0
_LIST_SECONDS = 2.0


class Answer(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


class Page:
    """Called from the HTTP port's threads. Work on a run waits for its turn on `loop`, as an RPC's does."""

    def __init__(self, registry: Registry, loop: asyncio.AbstractEventLoop) -> None:
        self._registry = registry
        self._loop = loop

    def answer(self, path: str, query: str) -> Answer | None:
        """None for a path that is not the page's."""
        if path in _FILES:
            name, kind = _FILES[path]
            body = files("monitor_service.server").joinpath("static", name).read_bytes()
            return Answer(HTTPStatus.OK, body, f"{kind}; charset=utf-8")
        asked = dict(parse_qsl(query))
        try:
            if path == "/api/runs":
                return _as_json(self._runs(asked.get("after", "")))
            if path == "/api/run":
                return self._run(asked.get("name", ""), asked.get("seen", ""))
        except MonitorError as error:
            return Answer(_REFUSALS.get(type(error), HTTPStatus.SERVICE_UNAVAILABLE), f"{error}\n".encode())
        return None

    def _runs(self, after: str) -> dict[str, Any]:
        if after:
            check_name(after, "after")
        runs = self._registry.page(after, _PAGE_RUNS + 1)
        return {
            "runs": [run_summary(info) for info in self._describe_all(runs[:_PAGE_RUNS])],
            "next": runs[_PAGE_RUNS - 1].name if len(runs) > _PAGE_RUNS else None,
        }

    def _run(self, name: str, seen: str) -> Answer:
        """A poll that finds no change does not touch the rule, so an open page keeps no idle run in memory."""
        run = self._wait_for(name, self._registry.get(name))
        if run.info is not None and seen == _version(run.info):
            return Answer(HTTPStatus.NO_CONTENT, b"")
        info, history = self._wait_for(name, run.describe_in_detail())
        return _as_json(run_detail(info, history) | {"version": _version(info)})

    def _describe_all(self, runs: list[ServedRun]) -> Iterator[RunInfo]:
        """A run that is damaged, or slow to load, must not hide the others."""
        asked = {run: self._ask(run.describe()) for run in runs if run.info is None}
        wait(asked.values(), _LIST_SECONDS)
        for run in runs:
            if run not in asked or asked[run].cancel():
                yield run.info or run.loading()
                continue
            try:
                yield asked[run].result()
            except StoreError as error:
                yield run.unreadable(error)
            except MonitorError:
                yield run.loading()

    def _ask(self, operation: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(operation, self._loop)

    def _wait_for(self, name: str, operation: Coroutine[Any, Any, T]) -> T:
        waiting = self._ask(operation)
        try:
            return waiting.result(_PATIENCE_SECONDS)
        except (TimeoutError, CancelledError):
            waiting.cancel()
            raise UnavailableError(f"run {name!r} is still being read from the store") from None


def run_summary(run: RunInfo) -> dict[str, Any]:
    last_event_at = run.last_event_at.isoformat() if run.last_event_at else None
    return summary_of(run.status, run.config) | {"name": run.name, "last_event_at": last_event_at}


def run_detail(run: RunInfo, history: Sequence[Checkpoint]) -> dict[str, Any]:
    return run_summary(run) | detail_of(run.status, run.config, history) | {"tags": sorted(run.tags.items())}


def _version(run: RunInfo) -> str:
    status = run.status
    return f"{run.id}-{status.events}-{status.steps}-{status.groups}-{status.reason}"


def _as_json(document: dict[str, Any]) -> Answer:
    return Answer(HTTPStatus.OK, json.dumps(document, separators=(",", ":")).encode(), "application/json")


_HEADERS = {
    # Trusted types make the browser refuse to parse any string as markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class HttpServer(ThreadingHTTPServer):
    """Serves from its own threads, from construction until `close`."""

    request_queue_size = MAX_HTTP_CONNECTIONS

    def __init__(
        self,
        address: Address,
        metrics: ServiceMetrics,
        page: Page,
        health: Health,
        access: Access,
        tls: ssl.SSLContext | None,
    ) -> None:
        self.address_family = address.family
        self.metrics = metrics
        self.page = page
        self.health = health
        self.access = access
        self._tls = tls
        self._room = threading.BoundedSemaphore(MAX_HTTP_CONNECTIONS)
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise cannot_listen(address, error) from None
        self.address = address._replace(port=self.server_address[1])
        threading.Thread(target=self.serve_forever, args=(0.05,), name="gibbs-http", daemon=True).start()

    def server_bind(self) -> None:
        # The parent class also looks up the host's name, which can hang where there is no DNS.
        socketserver.TCPServer.server_bind(self)

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._room.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        """The handshake is here, in the connection's own thread, where a silent client holds up no other."""
        try:
            request.settimeout(_Handler.timeout)
            if self._tls is not None:
                request = self._tls.wrap_socket(request, server_side=True)
            super().process_request_thread(request, client_address)
        except OSError:
            request.close()
        finally:
            self._room.release()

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
        path, _, query = self.path.partition("?")
        is_probe = path in ("/healthz", "/readyz")
        if not (is_probe and self.server.access.open_health):
            try:
                self.server.access.tokens.check(self._token(), "read")
            except MonitorError as error:
                self.server.metrics.refusals.labels(error.cause).inc()
                self._send(HTTPStatus.UNAUTHORIZED, f"{error}\n".encode())
                return
        if is_probe:
            health = self.server.health
            trouble = health.superseded if path == "/healthz" else health.trouble
            self._send(HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK, f"{trouble or 'ok'}\n".encode())
        elif self._may_be_rebound():
            self._send(HTTPStatus.FORBIDDEN, b"With no token, ask for this monitor as localhost or by IP address.\n")
        elif path == "/metrics":
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            self._send(HTTPStatus.OK, encode(self.server.metrics.registry), content_type)
        elif (answer := self.server.page.answer(path, query)) is not None:
            self._send(*answer)
        else:
            self._send(HTTPStatus.NOT_FOUND, b"Not found. This port serves /, /metrics, /healthz and /readyz.\n")

    def _may_be_rebound(self) -> bool:
        """Any web site can point its own name at loopback, and so read this port through a visitor's browser.

        The browser then sends that name as the host. It has no token for that name, so a token is guard enough.
        """
        if self.server.access.tokens or not is_loopback(self.server.address):
            return False
        try:
            if (host := urlsplit("//" + self.headers.get("Host", "localhost")).hostname) != "localhost":
                ip_address(host or "")
        except ValueError:
            return True
        return False

    def _token(self) -> str | None:
        """A browser cannot send a bearer token, so the token may also be the password of any user."""
        header = self.headers.get("Authorization", "")
        if header.lower().startswith("basic "):
            with suppress(ValueError):
                return base64.b64decode(header[6:]).decode().partition(":")[2]
        return bearer_token(header)

    def _send(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain; charset=utf-8") -> None:
        self.send_response(status)
        if status == HTTPStatus.UNAUTHORIZED:
            # A browser would hold the page's poll for a password prompt, and the page would take the monitor for lost.
            for scheme in ("Bearer",) if self.path.startswith("/api/") else ("Basic", "Bearer"):
                self.send_header("WWW-Authenticate", f'{scheme} realm="gibbs-monitor"')
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A line per scrape would bury the log."""
