"""The shipped configuration, in real HAProxy, before two replicas on PostgreSQL."""

import os
import socket
from contextlib import ExitStack

import pytest

from monitor_service import MonitorClient
from testbed.calls import scrape
from testbed.processes import ServerProcess, free_port, needs
from testbed.streams import CONFIG, columns, full_record, offline, stored
from tests.deploy.programs import DEPLOY, listening

LOOSE = CONFIG.replace(tolerance=0.1)
RECORD = full_record(4000)
NAMES = [f"run {number}, β" for number in range(12)]


@pytest.fixture
def proxied(postgres, tmp_path):
    haproxy, url, port = needs("haproxy"), postgres.new_database(), free_port()
    environment = os.environ | {"GIBBS_PROXY_LISTEN": f"127.0.0.1:{port}"}
    with ExitStack() as stack:
        replicas = [stack.enter_context(ServerProcess(url, log=tmp_path / f"{number}.log")) for number in (1, 2)]
        for number, replica in enumerate(replicas, 1):
            environment[f"GIBBS_REPLICA_{number}"] = replica.address
            environment[f"GIBBS_REPLICA_{number}_HTTP_PORT"] = replica.http_address.rpartition(":")[2]
        command = [haproxy, "-db", "-f", DEPLOY / "haproxy/haproxy.cfg"]
        stack.enter_context(listening(command, port, tmp_path / "haproxy.log", env=environment))
        yield stack.enter_context(MonitorClient(f"127.0.0.1:{port}", patience=30)), replicas


def test_each_run_keeps_to_one_replica_and_outlives_it(proxied):
    client, replicas = proxied
    runs = [client.open_run(name, LOOSE) for name in NAMES]
    for run in runs:
        run.record_batch(RECORD[:100])
        run.flush()
        client.get_run(run.info.name)
    metrics = [scrape(replica.http_address) for replica in replicas]
    first, second = ({name for name in NAMES if ("events_total", name) in served} for served in metrics)
    assert first
    assert second
    assert sorted([*first, *second]) == sorted(NAMES)

    watch = client.watch_run(min(first))
    assert next(watch).status.events == 100
    for run in runs:
        run.record_batch(RECORD[100:500])
    replicas[0].kill()
    for run in runs:
        run.record_batch(RECORD[500:])

    expected = offline(LOOSE, RECORD).status
    assert expected.reason == "converged"
    assert [run.flush() for run in runs] == [expected] * len(NAMES)
    assert list(watch)[-1].status.checkpoint == expected.checkpoint
    assert all(columns(stored(client, name)) == columns(RECORD) for name in NAMES)


def test_the_replicas_are_looked_up_through_the_given_name_server(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as name_server:
        name_server.bind(("127.0.0.1", 0))
        name_server.settimeout(20)
        port = free_port()
        environment = os.environ | {
            "GIBBS_PROXY_LISTEN": f"127.0.0.1:{port}",
            "GIBBS_PROXY_DNS": f"127.0.0.1:{name_server.getsockname()[1]}",
            # A name that the system resolves by itself, so that nothing but the name server here is asked.
            **{f"GIBBS_REPLICA_{number}": f"localhost:{free_port()}" for number in (1, 2)},
            **{f"GIBBS_REPLICA_{number}_HTTP_PORT": str(free_port()) for number in (1, 2)},
        }
        command = [needs("haproxy"), "-db", "-f", DEPLOY / "haproxy/haproxy.cfg"]
        with listening(command, port, tmp_path / "haproxy.log", env=environment):
            assert b"localhost" in name_server.recv(512)
