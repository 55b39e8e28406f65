"""With no container engine, each file's command and variables start the server directly, moved to loopback."""

import json
import os
import re
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

import grpc
import pytest
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc

from monitor_service import Credentials, MonitorClient, UnauthenticatedError
from testbed.calls import fetch
from testbed.postgres import execute
from testbed.processes import command, free_port, wait_for
from testbed.streams import CONFIG, full_record
from tests.deploy.programs import DEPLOY, listening, succeeds

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
VARIABLE = re.compile(r"\$\{(\w+):([-?])(.*?)\}")


def instruction(name):
    return json.loads(re.search(rf"^{name} (\[.*\])$", DOCKERFILE, re.MULTILINE)[1])


def interpolate(text, values):
    return VARIABLE.sub(lambda found: found[3] if found[2] == "-" else values[found[1]], text)


@pytest.fixture
def dotenv(tmp_path):
    succeeds(shutil.copy(DEPLOY / "new-secrets", tmp_path))
    return dict(line.split("=") for line in (tmp_path / ".env").read_text().splitlines())


@contextmanager
def container(folder, arguments, variables):
    """Starts the image's command, and checks its health and its tokens. Gives each port's stand-in."""
    ports = {50051: free_port(), 9464: free_port()}

    def local(text):
        text = re.sub(r"(?:0\.0\.0\.0|127\.0\.0\.1):(50051|9464)\b", lambda m: f"127.0.0.1:{ports[int(m[1])]}", text)
        assert "0.0.0.0" not in text
        return text.replace("/data/", f"{folder}/")

    variables = dict(re.findall(r"^ENV (GIBBS\w+)=(\S+)", DOCKERFILE, re.MULTILINE)) | variables
    environment = os.environ | {name: local(value) for name, value in variables.items()}
    line = command(*instruction("ENTRYPOINT"), *map(local, arguments or instruction("CMD")))
    log, address = folder / "log", f"127.0.0.1:{ports[50051]}"
    with listening(line, ports[9464], log, env=environment):
        wait_for(lambda: '"listening"' in log.read_text())
        succeeds(*command(*map(local, instruction("  CMD"))))
        with MonitorClient(address) as stranger, pytest.raises(UnauthenticatedError):
            stranger.get_run("run")
        writer = Credentials(token=variables["GIBBS_MONITOR_WRITE_TOKEN"])
        with MonitorClient(address, credentials=writer) as client, client.open_run("run", CONFIG) as run:
            run.record_batch(full_record(10))
            assert run.flush().events == 10
        yield ports


def test_composes_monitor_starts_on_its_volume(tmp_path, dotenv):
    service = SERVICES["monitor"]
    variables = {name: interpolate(value, dotenv) for name, value in service["environment"].items()}
    with container(tmp_path, service.get("command"), variables):
        assert (tmp_path / "runs.db").exists()


def test_composes_replica_starts_on_postgresql(tmp_path, dotenv, postgres):
    service, database = SERVICES["replica-1"], SERVICES["postgres"]["environment"]
    user, password = database["POSTGRES_USER"], interpolate(database["POSTGRES_PASSWORD"], dotenv)
    execute(postgres.url("postgres"), f"CREATE ROLE {user} LOGIN PASSWORD '{password}'")
    execute(postgres.url("postgres"), f"CREATE DATABASE {user} OWNER {user}")
    variables = {
        name: interpolate(value, dotenv).replace("@postgres:5432", f"@127.0.0.1:{postgres.port}")
        for name, value in service["environment"].items()
    }
    assert urlsplit(variables["GIBBS_MONITOR_STORE"]).hostname == "127.0.0.1"
    with container(tmp_path, service.get("command"), variables):
        assert execute(postgres.url(user), "SELECT count(*) FROM gibbs_monitor.runs") == [(1,)]


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_pod_starts_and_passes_its_probes(store, tmp_path, request):
    workload = next(yaml.safe_load_all((DEPLOY / f"kubernetes/{store}.yaml").read_text()))
    [spec] = workload["spec"]["template"]["spec"]["containers"]
    secret = {"read-token": secrets.token_hex(12), "write-token": secrets.token_hex(12)}
    if store == "postgres":
        secret["store"] = request.getfixturevalue("postgres").new_database()
    variables = {entry["name"]: secret[entry["valueFrom"]["secretKeyRef"]["key"]] for entry in spec["env"]}
    named = {port["name"]: port["containerPort"] for port in spec["ports"]}
    with container(tmp_path, spec["args"], variables) as ports:
        assert (tmp_path / "runs.db").exists() == (store == "sqlite")
        for probe in (spec["startupProbe"]["httpGet"], spec["livenessProbe"]["httpGet"]):
            fetch(f"http://127.0.0.1:{ports[named[probe['port']]]}{probe['path']}").close()
        address = f"127.0.0.1:{ports[spec['readinessProbe']['grpc']['port']]}"
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
        assert answer.status == answer.SERVING


def test_compose_publishes_on_loopback_mounts_real_files_and_has_no_default_secret():
    for service in SERVICES.values():
        assert all(interpolate(port, {}).startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [interpolate(volume, {}).partition(":")[0] for volume in service.get("volumes", ())]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))
        for name, value in service.get("environment", {}).items():
            if name.endswith(("TOKEN", "PASSWORD")):
                assert VARIABLE.fullmatch(value)[2] == "?"


def test_new_secrets_are_distinct_private_and_never_overwritten(tmp_path, dotenv):
    file = tmp_path / ".env"
    before = file.read_text()
    assert len(set(dotenv.values())) == len(dotenv)
    assert file.stat().st_mode & 0o777 == 0o600
    assert subprocess.run([tmp_path / "new-secrets"], capture_output=True).returncode == 1
    assert file.read_text() == before
