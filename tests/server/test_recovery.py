"""Damage, failovers and cut connections, none of which may need a restart."""

import json
import signal
import sqlite3
import time
from contextlib import closing

import pytest

from monitor_service import EmbeddedMonitor, MonitorClient, StoreError, UnavailableError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.transport import SERVER_OPTIONS, client_options
from testbed.calls import fetch
from testbed.postgres import Postgres
from testbed.processes import ServerProcess
from testbed.streams import CONFIG, NEVER, columns, full_record, offline, stored

LOOSE = CONFIG.replace(tolerance=0.2)


@pytest.mark.parametrize(
    ("damage", "state"),
    [
        ("UPDATE entries SET payload = x'00' WHERE run_id = :id; UPDATE runs SET summary_entries = 0", "Unreadable"),
        ("UPDATE runs SET config = '{' WHERE id = :id", "Unreadable"),
        ("UPDATE runs SET decision = x'ff' WHERE id = :id", "Unreadable"),
        ("UPDATE runs SET summary = x'ff' WHERE id = :id", "Converged"),
    ],
)
def test_one_damaged_run_hides_no_other(tmp_path, damage, state):
    place = tmp_path / "runs.db"
    with EmbeddedMonitor(store=place) as monitor, MonitorClient(monitor.address) as client:
        for name in "cba":
            with client.open_run(name, LOOSE) as run:
                run.record_batch(full_record(1000))
    with closing(sqlite3.connect(place)) as connection:
        connection.executescript(damage.replace(":id", repr(run.info.id)))
    with EmbeddedMonitor(store=place, http="127.0.0.1:0") as monitor, MonitorClient(monitor.address) as client:
        page = json.load(fetch(f"http://{monitor.http_address}/api/runs"))
        assert [run["state"] for run in page["runs"]] == [state, "Converged", "Converged"]
        assert [run.status.reason for run in client.list_runs()] == [state.lower(), "converged", "converged"]
        if state == "Unreadable":
            with pytest.raises(StoreError):
                client.open_run("a", LOOSE)
        client.delete_run("a")
        assert len(list(client.list_runs())) == 2


def test_replicas_follow_a_failover_that_lost_commits(tmp_path):
    first, lost, second = full_record(1000), full_record(3000, seed=1), full_record(3000, seed=2)

    def add(client, name, config, record, batches):
        with client.open_run(name, config, batch_events=len(record) // batches) as run:
            run.record_batch(type(record)(record.omega))

    with Postgres() as postgres:
        url = postgres.new_database()
        with ServerProcess(url, log=tmp_path / "1.log") as one, ServerProcess(url, log=tmp_path / "2.log") as two:
            with MonitorClient(one.address) as stale, MonitorClient(two.address) as other:
                # After the failover the other replica leaves each log shorter than it was, as long, or longer.
                runs = {"shorter": 1, "as long": 2, "longer": 3}
                for name in runs:
                    add(stale, name, NEVER, first, 1)
                stale.open_run("stopped", LOOSE).close()
                postgres.standby()
                for name in runs:
                    add(stale, name, NEVER, lost, 2)
                add(stale, "stopped", LOOSE, lost, 1)
                one.process.send_signal(signal.SIGSTOP)
                postgres.fail_over()
                for name, batches in runs.items():
                    add(other, name, NEVER, second, batches)
                one.process.send_signal(signal.SIGCONT)

                truth = [*first.omega, *second.omega]
                for name in runs:
                    assert stale.get_run(name).status == offline(NEVER, truth).status, name
                    assert columns(stored(stale, name))[0] == truth
                assert stale.get_run("stopped").status.reason == "collecting"


def test_a_stream_that_is_cut_in_silence_is_noticed(server, monkeypatch):
    """With the timers ten times as quick. Without the ping's own timeout it would still take a minute."""
    options = client_options(server.address)
    timers = {name: value for name, value in options if name.endswith(("timeout_ms", "keepalive_time_ms"))}
    assert timers.items() <= dict(SERVER_OPTIONS).items()
    quick = list((dict(options) | {name: value // 10 for name, value in timers.items()}).items())
    monkeypatch.setattr("monitor_service.client.grpc_channel.client_options", lambda _: quick)
    with MonitorClient(server.address) as client:
        client.open_run("run", NEVER).close()
        stream = client._connection.stream("WatchRun", pb.WatchRunRequest(name="run"))
        next(stream)
        server.process.send_signal(signal.SIGSTOP)
        began = time.monotonic()
        with pytest.raises(UnavailableError):
            next(stream)
        assert time.monotonic() - began < 30
