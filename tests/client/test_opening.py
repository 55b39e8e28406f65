"""Opening a run whose name is taken, whose chain is being fed, or whose monitor is not up yet."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from monitor_service import (
    ConfigMismatchError,
    InheritedStopWarning,
    InvalidInputError,
    MonitorClient,
    RunBusyError,
    RunConfig,
    RunExistsError,
    UnavailableError,
    UnknownRunError,
    UnsupportedError,
)
from monitor_service.server import handlers, holds
from testbed.processes import ServerProcess, free_port, run_command, wait_for
from testbed.streams import CONFIG, ENSEMBLE, NEVER, columns, full_record, shots, stored

RECORD = full_record(3000)
LOOSE = CONFIG.replace(tolerance=0.2)


def test_a_taken_name_can_be_refused_or_passed_over(client):
    with client.open_run("run", NEVER, if_exists="fail") as run:
        run.record_batch(RECORD)
    with pytest.raises(RunExistsError):
        client.open_run("run", NEVER, if_exists="fail")
    later = [client.open_run("run", config, if_exists="new") for config in (NEVER, LOOSE)]
    assert [(run.info.name, run.next_index) for run in later] == [("run-2", 0), ("run-3", 0)]
    with pytest.raises(InvalidInputError, match="resume, fail or new"):
        client.open_run("run", NEVER, if_exists="replace")


def test_a_new_run_is_made_once_when_the_answer_is_lost(client, monkeypatch):
    call, lost = client._connection.call, []

    def lose_the_first_answer(method, *arguments):
        answer = call(method, *arguments)
        if method == "OpenRun" and not lost:
            lost.append(answer)
            raise UnavailableError("lost")
        return answer

    monkeypatch.setattr(client._connection, "call", lose_the_first_answer)
    assert client.open_run("run", NEVER, if_exists="new").info.id == lost[0].run.id
    assert [run.name for run in client.list_runs()] == ["run"]


def test_the_name_can_be_left_out(client):
    assert len({client.open_run(NEVER).info.name, client.open_run(config=NEVER).info.name}) == 2


def test_an_inherited_stop_and_an_inherited_record_are_said_aloud(client, caplog):
    for name, config in (("stopped", LOOSE), ("open", NEVER)):
        with client.open_run(name, config) as run:
            run.record_batch(RECORD[:2900])
        assert not run.inherited_stop
    assert not caplog.text
    with client.open_run("stopped", LOOSE) as run, pytest.warns(InheritedStopWarning, match="nothing about this"):
        run.record_batch(RECORD[2900:])
    assert (run.inherited_stop, "had already stopped (converged)" in caplog.text) == (True, True)
    assert not client.open_run("open", NEVER).inherited_stop
    assert "goes on after 2,900 earlier events" in caplog.text


@pytest.mark.parametrize("events", [0, 1000])
def test_a_second_sampler_is_refused_and_the_first_goes_on(monitor, client, events):
    with client.open_run("run", NEVER, flush_interval=3600) as first, MonitorClient(monitor.address) as other:
        first.record_batch(RECORD[:events])
        with pytest.raises(RunBusyError, match="another sampler"):
            other.open_run("run", NEVER)
        first.record_batch(RECORD[events:])
    assert columns(stored(client, "run")) == columns(RECORD)
    assert client.open_run("run", NEVER).next_index == len(RECORD)


def test_a_second_sampler_is_refused_by_another_replica_and_after_a_restart(postgres, tmp_path):
    url = postgres.new_database()
    with ServerProcess(url, log=tmp_path / "1.log") as one, ServerProcess(url, log=tmp_path / "2.log") as two:
        with MonitorClient(one.address) as client, client.open_run("run", NEVER), MonitorClient(two.address) as other:
            one.kill()
            one.start()
            with pytest.raises(RunBusyError):
                other.open_run("run", NEVER)


@pytest.mark.parametrize("replays", [False, True])
def test_a_sampler_that_follows_a_dead_one_takes_its_place(tmp_path, client, monkeypatch, replays):
    monkeypatch.setattr(holds, "SILENCE_SECONDS", 0.2)
    dead = client.open_run("run", NEVER)
    dead._sender._thread.stop()
    with client.open_run("run", NEVER, from_start=replays) as run:
        run.record_batch(RECORD)
        wait_for(lambda: holder(tmp_path) == run._sender._link.writer)
        monkeypatch.setattr(holds, "SILENCE_SECONDS", 30)
        with pytest.raises(RunBusyError):
            client.open_run("run", NEVER)


def holder(tmp_path):
    with closing(sqlite3.connect(tmp_path / "embedded.db")) as connection:
        return connection.execute("SELECT writer FROM runs").fetchone()[0]


@pytest.mark.parametrize("config", [NEVER, ENSEMBLE])
def test_an_idle_client_hears_that_its_run_was_made_anew(client, config, monkeypatch):
    idle = client.open_run("run", config)
    # It must not ask in between, when there is no run at all.
    with monkeypatch.context() as paused:
        paused.setattr("monitor_service.client.sender._POLL_SECONDS", 3)
        client.delete_run("run")
        client.open_run("run", config).close()
    with pytest.raises(UnknownRunError, match="belongs to another run"):
        wait_for(lambda: idle.should_stop)


def test_the_pages_of_two_runs_are_never_joined(client, monkeypatch):
    monkeypatch.setattr(handlers, "_PAGE_EVENTS", 1000)

    def make():
        with client.open_run("run", NEVER) as run:
            run.record_batch(RECORD)

    make()
    pages = client.read_events("run")
    next(pages)
    client.delete_run("run")
    make()
    with pytest.raises(UnknownRunError, match="belongs to another run"):
        next(pages)


def test_a_sampler_records_before_its_monitor_is_up(server, tmp_path):
    with MonitorClient(server.address) as client, client.open_run("run", NEVER) as run:
        run.record_batch(RECORD[:1000])
    server.kill()
    with MonitorClient(server.address) as client:
        chain, ensemble = client.open_run("run", NEVER, offline=True), client.open_run(ENSEMBLE, offline=True)
        misfit = client.open_run("run", CONFIG, offline=True)
        chain.record_batch(RECORD[1000:])
        ensemble.record_batch(shots(50))
        misfit.record(0.5)
        wait_for(lambda: len({path.parent for path in tmp_path.glob("spool/*/*.csv")}) == 3)
        server.start()
        assert (chain.flush().events, ensemble.flush().groups) == (3000, 50)
        assert columns(stored(client, "run")) == columns(RECORD)
        with pytest.raises(ConfigMismatchError, match=r"1 unsent events .* saved in .*refused-"):
            misfit.close()
    assert [path.name[:8] for path in tmp_path.glob("spool/*")] == ["refused-"]


OFFLINE = """
import os, sys
from monitor_service import MonitorClient, RunConfig
run = MonitorClient(sys.argv[1], patience=0.1).open_run(sys.argv[2], RunConfig(center=0), offline=True)
run.record(float(sys.argv[3]))
"""


def test_what_a_sampler_recorded_with_no_monitor_at_all_is_sent_later(tmp_path):
    server = ServerProcess(tmp_path / "runs.db")
    server.address = f"127.0.0.1:{free_port()}"
    for name, omega in (("a", "1"), ("a", "2"), ("b", "3")):
        done = subprocess.run(
            [sys.executable, "-c", OFFLINE, server.address, name, omega], capture_output=True, text=True
        )
        assert ("are saved in" in done.stderr, "Traceback" in done.stderr) == (True, False)
    with server, MonitorClient(server.address) as client:
        assert client.open_run("a", RunConfig(center=0)).next_index == 2
        assert stored(client, "a").omega.tolist() == [1, 2]
        resent = run_command("gibbs-monitor", "resend", "--monitor", server.address, "--json")
        assert (json.loads(resent.stdout), stored(client, "b").omega.tolist()) == ({"sent": {"b": 1}}, [3])
    assert not list(tmp_path.glob("spool/*"))


def test_with_the_released_server_the_client_works_and_says_what_is_lacking(release, tmp_path, caplog):
    with release.server(tmp_path / "runs.db", tmp_path / "log") as server, MonitorClient(server.address) as client:
        with client.open_run("run", NEVER) as run:
            run.record_batch(RECORD)
        assert columns(stored(client, "run")) == columns(RECORD)
        assert "too old to refuse a second sampler" in caplog.text
        with pytest.raises(UnsupportedError, match="too old for if_exists"):
            client.open_run("other", NEVER, if_exists="fail")
        assert [run.name for run in client.list_runs()] == ["run"]


def test_what_the_released_client_left_in_the_spool_is_sent(release, server):
    program = """
import os, time
from monitor_service import *
run = MonitorClient(sys.argv[1]).open_run("run", RunConfig(center=0), flush_interval=60)
time.sleep(0.2)
run.record(0.5)
run._outbox.save()
os._exit(0)
"""
    release.run(program, server.address)
    with MonitorClient(server.address) as client:
        assert (client.send_unsent(), stored(client, "run").omega.tolist()) == ({"run": 1}, [0.5])
