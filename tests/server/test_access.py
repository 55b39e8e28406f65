import base64
import json
import os
import ssl
from urllib.error import HTTPError, URLError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import grpc
import pytest
import trustme

from monitor_service import (
    Credentials,
    ForbiddenError,
    InvalidInputError,
    MonitorClient,
    UnauthenticatedError,
    UnavailableError,
)
from monitor_service.server.dispatch import SERVICE
from monitor_service.server.server_settings import Access, Address, Tokens, read_tokens
from testbed.calls import fetch
from testbed.processes import ServerProcess, run_command
from testbed.streams import CONFIG

READ, WRITE, WRONG = "reader-0123456789abcdef", "writer-0123456789abcdef", "nobody-0123456789abcdef"
WRITES = {"OpenRun", "KeepRun", "PushEvents", "StreamEvents", "CancelRun", "DeleteRun"}
PATHS = [
    *(f"/{SERVICE.full_name}/{method.name}" for method in SERVICE.methods),
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
]
ROUTES = [
    "/metrics",
    "/healthz",
    "/readyz",
    "/",
    "/page.js",
    "/charts.js",
    "/page.css",
    "/icon.svg",
    "/api/runs",
    "/api/run?name=absent",
    "/absent",
]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "tokens").write_text(f"# The lab\r\nread {READ}\r\n")
    options = ("--tokens", folder / "tokens", "--log-format", "json")
    with ServerProcess(folder / "runs.db", *options, env=os.environ | {"GIBBS_MONITOR_WRITE_TOKEN": WRITE}) as server:
        yield server


def answer(server, path, token):
    """The status code's name for an empty request."""
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        metadata = [("authorization", f"Bearer {token}")] if token else []
        call = channel.stream_stream(path)(iter([b""]), metadata=metadata, timeout=30)
        try:
            next(call)
        except grpc.RpcError as failure:
            return failure.code().name
        return "OK"


def http_status(server, route, authorization):
    try:
        with fetch(
            Request(f"http://{server.http_address}{route}", headers={"Authorization": authorization})
        ) as response:
            return response.status
    except HTTPError as error:
        return error.code


@pytest.mark.parametrize("path", PATHS)
def test_every_rpc_needs_a_token_and_a_read_token_cannot_write(guarded, path):
    assert [answer(guarded, path, token) for token in (None, WRONG, WRITE[:-1])] == ["UNAUTHENTICATED"] * 3
    assert answer(guarded, path, WRITE) in ("OK", "INVALID_ARGUMENT")
    expected = "PERMISSION_DENIED" if path.rpartition("/")[2] in WRITES else answer(guarded, path, WRITE)
    assert answer(guarded, path, READ) == expected


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_needs_a_token(guarded, route):
    basic = "Basic " + base64.b64encode(f"anyone:{READ}".encode()).decode()
    assert {http_status(guarded, route, header) for header in ("", f"Bearer {WRONG}", "Basic !", READ)} == {401}
    assert {http_status(guarded, route, header) for header in (f"Bearer {READ}", f"bearer {WRITE}", basic)} < {200, 404}


def test_the_client_and_the_commands_use_a_token_and_none_is_ever_shown(guarded):
    texts = []
    for token, error in ((None, UnauthenticatedError), (WRONG, UnauthenticatedError), (READ, ForbiddenError)):
        with (
            MonitorClient(guarded.address, credentials=Credentials(token=token)) as client,
            pytest.raises(error) as refusal,
        ):
            client.open_run("run", CONFIG)
        texts += [str(refusal.value), repr(Credentials(token=token))]
    with (
        MonitorClient(guarded.address, credentials=Credentials(token=WRITE)) as client,
        client.open_run("run", CONFIG) as run,
    ):
        run.record(0.1)
    listing = run_command(
        "gibbs-monitor", "runs", "--monitor", guarded.address, env=os.environ | {"GIBBS_MONITOR_TOKEN": READ}
    )
    assert "collecting" in listing.stdout
    with fetch(
        Request(f"http://{guarded.http_address}/metrics", headers={"Authorization": f"Bearer {READ}"})
    ) as response:
        texts += [response.read().decode(), guarded.log.read_text()]
    assert "0123456789abcde" not in "".join(texts)
    lines = [json.loads(line) for line in guarded.log.read_text().splitlines()]
    assert any(line.items() >= {"message": "run created", "run": "run", "level": "info"}.items() for line in lines)


def test_health_can_be_left_open_for_probes(tmp_path):
    with ServerProcess(
        tmp_path / "runs.db", "--open-health", env=os.environ | {"GIBBS_MONITOR_READ_TOKEN": READ}
    ) as server:
        assert [http_status(server, route, "") for route in ("/healthz", "/readyz", "/metrics")] == [200, 200, 401]
        assert [answer(server, path, None) for path in (PATHS[-3], PATHS[-1])] == ["OK", "UNAUTHENTICATED"]


def test_listening_beyond_loopback_needs_a_token_or_the_flag():
    for host in ("0.0.0.0", "::"):
        with pytest.raises(InvalidInputError, match="--allow-anonymous"):
            Access().check_exposure(Address(host, 1))
        Access(allow_anonymous=True).check_exposure(Address(host, 1))
        Access(tokens=Tokens([("read", READ, "")])).check_exposure(Address(host, 1))
    Access().check_exposure(Address("::1", 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no token"),
        (f"{WRITE}\n", "line 1"),
        ("\nread short\n", "line 2: a token needs"),
        (f"read {READ}\nwrite {READ}", "both roles"),
    ],
)
def test_a_bad_token_file_is_refused_without_being_quoted(tmp_path, text, message):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(InvalidInputError, match=message) as refusal:
        Tokens(read_tokens(tmp_path / "tokens"))
    assert "0123456789" not in str(refusal.value)


@pytest.mark.parametrize("client_certificates", [False, True])
def test_tls_on_both_ports(tmp_path, client_certificates):
    authority, files = trustme.CA(), {name: tmp_path / f"{name}.pem" for name in ("ca", "server", "client", "stranger")}
    authority.cert_pem.write_to_path(files["ca"])
    for name, issuer in (("server", authority), ("client", authority), ("stranger", trustme.CA())):
        issuer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files[name])
    options = ["--tls-cert", files["server"], "--tls-key", files["server"]]

    def admitted(trusting, identity):
        context = ssl.create_default_context(cafile=trusting)
        if identity:
            context.load_cert_chain(identity)
        credentials = Credentials(tls=True, tls_ca=trusting, client_cert=identity, client_key=identity)
        results = [True, True]
        try:
            with MonitorClient(server.address, patience=0.05, credentials=credentials) as client:
                list(client.list_runs())
        except UnavailableError:
            results[0] = False
        try:
            build_opener(ProxyHandler({}), HTTPSHandler(context=context)).open(
                f"https://{server.http_address}/metrics"
            ).close()
        except (URLError, OSError):
            results[1] = False
        return results

    with ServerProcess(
        tmp_path / "runs.db", *options, *["--tls-client-ca", files["ca"]] * client_certificates
    ) as server:
        assert admitted(files["ca"], files["client"]) == [True, True]
        assert admitted(files["ca"], None) == admitted(files["ca"], files["stranger"]) == [not client_certificates] * 2
        assert admitted(None, files["client"]) == [False, False]
        with MonitorClient(server.address, patience=0.05) as plain, pytest.raises(UnavailableError):
            list(plain.list_runs())


def test_a_key_that_does_not_fit_is_named(tmp_path):
    (tmp_path / "cert.pem").write_text("not PEM")
    with pytest.raises(InvalidInputError, match=r"cert\.pem must be a certificate"):
        Access(tls_cert=tmp_path / "cert.pem", tls_key=tmp_path / "cert.pem").http_context()
