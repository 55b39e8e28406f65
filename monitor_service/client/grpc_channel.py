"""Single gRPC calls to one monitor: their credentials, their cancellation, and their failures as `MonitorError`s.

gRPC gives a mistake in the TLS settings the same status as a monitor that is away. `TlsDiagnosis` tells them apart.
"""

import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import grpc

from monitor_service.errors import InvalidInputError, MonitorError, UnavailableError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.transport import (
    ROUTING_HEADER,
    check_token,
    client_options,
    error_from_wire,
    note_grpc_use,
    read_secret,
)


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """A token and TLS settings. Giving any of the files turns TLS on.

    Attributes:
        token: A bearer token.
        tls: Use TLS, with the system's authorities unless `tls_ca` is given.
        tls_ca: The authority that signed the monitor's certificate, in PEM.
        client_cert: A certificate, for a monitor that asks for one.
        client_key: The key of that certificate.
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


_FIELD = "credentials"
_GRACE_SECONDS = 0.2
_PROBE_SECONDS = 1.0
_SECONDS_BETWEEN_PROBES = 2.0

_NEEDS_TLS = "it uses TLS, and this client does not; set GIBBS_MONITOR_TLS_CA to its authority, or GIBBS_MONITOR_TLS=1"
_CLIENT_FILES = "GIBBS_MONITOR_CLIENT_CERT and GIBBS_MONITOR_CLIENT_KEY"
_NEEDS_CERTIFICATE = f"it requires a client certificate; set {_CLIENT_FILES}"
_WRONG_CERTIFICATE = f"it rejects the client certificate; set {_CLIENT_FILES} to one that its authority has signed"
# The cause of a failure, by a pattern in what gRPC says of it.
_CAUSES = {
    "WRONG_VERSION_NUMBER": "it does not use TLS, and this client does; unset GIBBS_MONITOR_TLS, _TLS_CA, "
    "_CLIENT_CERT and _CLIENT_KEY, or serve with --tls-cert",
    "certificate (has expired|is not yet valid)": "its certificate is out of date; renew it, or correct this clock",
    "CERTIFICATE_VERIFY_FAILED": "its certificate is not trusted; set GIBBS_MONITOR_TLS_CA to the authority that "
    "signed it",
    "Hostname Verification|not in peer certificate": "its certificate is for another host; use the name that is in it",
    "create security handshaker": "this client's files cannot be used; the authority, the certificate and its plain "
    "key must be in PEM, and the key must fit the certificate",
}
_CERTIFICATE_ALERT = re.compile("ALERT_(.*CERTIFICATE|UNKNOWN_CA)")
_HUNG_UP = re.compile("Socket closed|reset by peer|Broken pipe|TSI_")


def is_tls_mistake(error: MonitorError) -> bool:
    return isinstance(error, UnavailableError) and error.field == _FIELD


class TlsDiagnosis:
    """Explains the failures to connect to one monitor."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address = address
        self._credentials = credentials
        self._certificate_cause = _WRONG_CERTIFICATE if credentials.client_cert else _NEEDS_CERTIFICATE
        self._probed_cause: str | None = None
        self._probe_at = 0.0

    def explain(self, error: MonitorError, details: str) -> MonitorError:
        """The error to raise for a failed call, given gRPC's own words for the failure."""
        if "failed to connect" not in details:
            return error
        if cause := self._cause(details):
            return UnavailableError(f"TLS keeps this client from the monitor at {self._address}: {cause}", field=_FIELD)
        if _HUNG_UP.search(details):
            return UnavailableError(f"{error} (it is restarting, or its TLS settings differ)")
        return error

    def _cause(self, details: str) -> str | None:
        for pattern, cause in _CAUSES.items():
            if re.search(pattern, details):
                return cause
        if _CERTIFICATE_ALERT.search(details):
            return self._certificate_cause
        if not _HUNG_UP.search(details):
            return None
        if time.monotonic() >= self._probe_at:
            self._probed_cause, self._probe_at = self._probe(), time.monotonic() + _SECONDS_BETWEEN_PROBES
        return self._probed_cause

    def _probe(self) -> str | None:
        """Why the other end hangs up without a word. A proxy does that too, while its monitor restarts."""
        try:
            with self._handshake(ssl.TLSVersion.MAXIMUM_SUPPORTED) as connection:
                if not uses_tls(self._credentials):
                    return _NEEDS_TLS
                with suppress(ConnectionError):
                    if connection.recv(1):
                        return None
        except OSError as error:
            if not _CERTIFICATE_ALERT.search(str(error)):
                return None
            return self._certificate_cause if uses_tls(self._credentials) else _NEEDS_TLS
        # TLS 1.3 judges a client's certificate after the handshake, and TLS 1.2 within it. So a proxy that has no
        # monitor behind it completes this second handshake, and a monitor that rejects the certificate does not.
        try:
            self._handshake(ssl.TLSVersion.TLSv1_2).close()
        except OSError as error:
            if isinstance(error, ssl.SSLEOFError | ConnectionResetError) or _CERTIFICATE_ALERT.search(str(error)):
                return self._certificate_cause
        return None

    def _handshake(self, newest: ssl.TLSVersion) -> ssl.SSLSocket:
        """No request and no token follows, so the other end's certificate needs no check."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode, context.maximum_version = False, ssl.CERT_NONE, newest
        context.set_alpn_protocols(["h2"])
        if self._credentials.client_cert is not None:
            context.load_cert_chain(self._credentials.client_cert, self._credentials.client_key, password="")
        if self._address.startswith("unix:"):
            raise OSError("only HOST:PORT is probed")
        host, _, port = self._address.rpartition("/")[2].rpartition(":")
        host = host.strip("[]")
        with socket.create_connection((host, int(port)), _PROBE_SECONDS) as connection:
            return context.wrap_socket(connection, server_hostname=host)


class Stopped(BaseException):
    """Unwinds a thread that was told to stop. It is no `Exception`, so that nothing takes it for a failed call."""


class StoppableThread(threading.Thread):
    """A thread that another can stop, even during a call or a pause: the functions below then raise `Stopped` in it."""

    def __init__(self, target: Callable[[], None], name: str) -> None:
        super().__init__(target=target, name=name, daemon=True)
        self.stopped = threading.Event()
        self.cancel_call: Callable[[], object] | None = None

    def stop(self) -> None:
        self.stopped.set()
        if self.cancel_call is not None and self is not threading.current_thread():
            # A call that is cancelled can leave its connection open, and most calls end by themselves at once.
            self.join(_GRACE_SECONDS)
        if (cancel_call := self.cancel_call) is not None:
            cancel_call()


def raise_if_stopped() -> None:
    thread = threading.current_thread()
    if isinstance(thread, StoppableThread) and thread.stopped.is_set():
        raise Stopped


def sleep_unless_stopped(seconds: float) -> None:
    thread = threading.current_thread()
    if isinstance(thread, StoppableThread):
        thread.stopped.wait(seconds)
        raise_if_stopped()
    else:
        time.sleep(seconds)


@contextmanager
def cancelled_on_stop(cancel_call: Callable[[], object]) -> Iterator[None]:
    """Wrap the wait for a call's answer. A stop runs `cancel_call` in the stopping thread, which must end that wait."""
    thread = threading.current_thread()
    if not isinstance(thread, StoppableThread):
        yield
        return
    thread.cancel_call = cancel_call
    try:
        raise_if_stopped()
        yield
    except Exception:
        raise_if_stopped()
        raise
    finally:
        thread.cancel_call = None


_SERVICE = pb.DESCRIPTOR.services_by_name["MonitorService"]
# Otherwise gRPC starts a thread for each stream, which Python 3.12 forbids while it exits.
_NO_THREAD_PER_STREAM = ("SingleThreadedUnaryStream", 1)


class GrpcChannel:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address = address
        self._identity = () if credentials.token is None else (("authorization", f"Bearer {credentials.token}"),)
        self._diagnosis = TlsDiagnosis(address, credentials)
        note_grpc_use(self)
        self._tls = channel_credentials(credentials)
        self._for_calls = self._open(_NO_THREAD_PER_STREAM)
        # A stream with no thread of its own keeps its connection open for good, if it is left before its end.
        self._for_streams = self._open()

    def call(self, method: str, request: Any, deadline: float) -> Any:
        if isinstance(threading.current_thread(), StoppableThread):
            # On the wire a call is a stream of one answer, and only a stream can be cancelled while it is awaited.
            (response,) = self._responses(self._for_calls, method, request, deadline)
            return response
        try:
            call = self._for_calls.unary_unary(*_signature(method, request))
            return call(request, timeout=deadline, metadata=self._metadata(request))
        except grpc.RpcError as failure:
            raise self._explain(failure) from None

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        return self._responses(self._for_streams, method, request, None)

    def close(self) -> None:
        self._for_calls.close()
        self._for_streams.close()

    def _open(self, *more_options: tuple[str, int]) -> grpc.Channel:
        """A channel, which connects only once it is used."""
        options = [*client_options(self._address), *more_options]
        if self._tls is None:
            return grpc.insecure_channel(self._address, options)
        return grpc.secure_channel(self._address, self._tls, options)

    def _responses(self, channel: grpc.Channel, method: str, request: Any, deadline: float | None) -> Iterator[Any]:
        start = channel.unary_stream(*_signature(method, request))
        responses = start(request, timeout=deadline, metadata=self._metadata(request))
        note_grpc_use(responses)
        try:
            with cancelled_on_stop(responses.cancel):
                yield from responses
        except grpc.RpcError as failure:
            raise self._explain(failure) from None
        finally:
            responses.cancel()

    def _explain(self, failure: grpc.RpcError) -> MonitorError:
        return self._diagnosis.explain(error_from_wire(failure, self._address), failure.details() or "")

    def _metadata(self, request: Any) -> tuple[tuple[str, str], ...]:
        name = getattr(request, "name", None)
        return self._identity if name is None else (*self._identity, (ROUTING_HEADER, quote(name, safe="")))


def _signature(method: str, request: Any) -> tuple[str, Any, Any]:
    """A method's path, and the functions that write its request and read its response."""
    response_class = getattr(pb, _SERVICE.methods_by_name[method].output_type.name)
    return f"/{_SERVICE.full_name}/{method}", type(request).SerializeToString, response_class.FromString
