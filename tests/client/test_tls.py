"""A mistake in the TLS settings is named at once, and a monitor that is only restarting is waited for."""

import os
import socket
import ssl
import threading
from contextlib import contextmanager, suppress

import pytest
import trustme

from monitor_service import Credentials, MonitorClient, UnavailableError
from testbed.processes import ServerProcess, run_command, wait_for
from testbed.streams import NEVER


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    folder, ours, theirs = tmp_path_factory.mktemp("pem"), trustme.CA(), trustme.CA()
    for prefix, authority in (("", ours), ("other-", theirs)):
        authority.cert_pem.write_to_path(folder / f"{prefix}ca")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / f"{prefix}cert")
    (folder / "garbage").write_text("not PEM")
    return folder


def serving(pem):
    return "--tls-cert", pem / "cert", "--tls-key", pem / "cert", "--tls-client-ca", pem / "ca"


@pytest.fixture(scope="module")
def secure(pem):
    with ServerProcess(pem / "runs.db", *serving(pem)) as server:
        yield server


def credentials(pem, authority=None, identity=None):
    identity = identity and pem / identity
    return Credentials(tls_ca=authority and pem / authority, client_cert=identity, client_key=identity)


def refusal(address, given, caplog):
    with MonitorClient(address, patience=20, credentials=given) as client, pytest.raises(UnavailableError) as raised:
        client.open_run("run", NEVER)
    assert not [record for record in caplog.records if "TLS keeps" in record.message]
    assert "start it" not in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize(
    ("host", "authority", "identity", "cause"),
    [
        ("127.0.0.1", None, None, "it uses TLS, and this client does not"),
        ("127.0.0.1", "ca", None, "it requires a client certificate"),
        ("127.0.0.1", "ca", "other-cert", "it rejects the client certificate"),
        ("127.0.0.1", "other-ca", "cert", "its certificate is not trusted"),
        ("127.0.0.1", "garbage", "cert", "this client's files cannot be used"),
        ("localhost", "ca", "cert", "its certificate is for another host"),
    ],
)
def test_each_mistake_is_named_without_retries(secure, pem, caplog, host, authority, identity, cause):
    assert cause in refusal(secure.address.replace("127.0.0.1", host), credentials(pem, authority, identity), caplog)


def test_tls_against_a_plain_monitor_is_named(monitor, pem, caplog):
    assert "it does not use TLS" in refusal(monitor.address, credentials(pem, "ca"), caplog)


def test_a_command_names_the_mistake(secure, pem):
    environment = os.environ | {"GIBBS_MONITOR_TLS_CA": str(pem / "ca")}
    done = run_command("gibbs-monitor", "watch", "run", "--monitor", secure.address, env=environment)
    assert (done.returncode, "GIBBS_MONITOR_CLIENT_CERT" in done.stderr, "still trying" in done.stderr) == (
        1,
        True,
        False,
    )


def test_an_offline_run_names_the_mistake_and_keeps_its_events(secure, pem, caplog):
    with pytest.raises(UnavailableError, match=r"it uses TLS.*saved in"), MonitorClient(secure.address) as client:
        client.open_run("offline", NEVER, offline=True).record(0.5)
    assert "it uses TLS" in caplog.text
    with MonitorClient(secure.address, credentials=credentials(pem, "ca", "cert")) as client:
        assert client.send_unsent() == {"offline": 1}


@contextmanager
def proxy_with_no_monitor(context):
    """Accepts each connection, completes TLS if it has a context, and hangs up."""

    def hang_up():
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:
                return
            with connection, suppress(OSError):
                if context is not None:
                    context.wrap_socket(connection, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=hang_up, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("tls", ["nowhere", "passed through", "TLSv1_2", "TLSv1_3"])
def test_a_proxy_whose_monitor_restarts_is_not_taken_for_a_mistake(pem, tls):
    context = None
    if tls.startswith("TLS"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion[tls]
        context.load_cert_chain(pem / "cert")
        context.set_alpn_protocols(["h2"])
    given = Credentials() if tls == "nowhere" else credentials(pem, "ca")
    with (
        proxy_with_no_monitor(context) as address,
        MonitorClient(address, patience=0.2, credentials=given) as client,
        pytest.raises(UnavailableError, match="no answer from the monitor"),
    ):
        client.get_run("run")


def test_a_client_that_has_been_answered_outlasts_a_restart_with_wrong_settings(server, pem):
    with MonitorClient(server.address) as client, client.open_run("run", NEVER) as run:
        server.kill()
        server.arguments = serving(pem)
        server.start()
        run.record(0.5)
        wait_for(lambda: "it uses TLS" in str(run._sender._last_error))
        server.kill()
        server.arguments = ()
        restart = threading.Thread(target=server.start)
        restart.start()
        assert run.flush().events == 1
        restart.join()
