"""Tells a mistake in the TLS settings from a monitor that is away. gRPC gives both the same status."""

import re
import socket
import ssl
import time
from contextlib import suppress

from monitor_service.client.credentials import Credentials, uses_tls
from monitor_service.errors import MonitorError, UnavailableError

_FIELD = "credentials"
_PROBE_SECONDS = 1.0
_SECONDS_BETWEEN_PROBES = 2.0

_NEEDS_TLS = "it uses TLS, and this client does not; set GIBBS_MONITOR_TLS_CA to its authority, or GIBBS_MONITOR_TLS=1"
_CLIENT_FILES = "GIBBS_MONITOR_CLIENT_CERT and GIBBS_MONITOR_CLIENT_KEY"
_NEEDS_CERTIFICATE = f"it requires a client certificate; set {_CLIENT_FILES}"
_WRONG_CERTIFICATE = f"it rejects the client certificate; set {_CLIENT_FILES} to one that its authority has signed"
# By what gRPC says of the failure.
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
