import random
import sqlite3
import threading
import time
from contextlib import closing
from dataclasses import replace

import grpc
import pytest

from monitor_service import EmbeddedMonitor, MonitorClient, StoreError, UnavailableError
from monitor_service.store.sqlite import SqliteStore
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import status_to_bytes
from testbed.calls import open_run, push_request, refused, scrape
from testbed.direct import Direct
from testbed.processes import free_port, run_command, wait_for
from testbed.streams import CONFIG, NEVER, columns, full_record, offline, stored

RECORD = full_record(120_000)


def test_kill_9_in_mid_stream_loses_nothing_and_changes_no_verdict(server):
    undisturbed = offline(CONFIG, RECORD).status
    assert undisturbed.converged
    rng, resume_at = random.Random(0), 0
    for kill_after in (3000, 9000, undisturbed.checkpoint.events - 300, None):
        with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
            stub = MonitorServiceStub(channel)
            open_run(stub)
            # The stream runs ahead of the answers, so the kill finds batches at every stage.
            size = rng.randrange(70, 130) if kill_after else 5000
            starts = range(resume_at, len(RECORD), size)
            requests = (pb.StreamEventsRequest(push=push_request(RECORD, at, at + size)) for at in starts)
            try:
                for response in stub.StreamEvents(requests):
                    resume_at = response.status.events
                    if kill_after and resume_at >= kill_after:
                        server.kill()
            except grpc.RpcError:
                server.start()
            else:
                assert kill_after is None
        with MonitorClient(server.address) as client:
            held = stored(client, "run")
            assert len(held) >= resume_at
            assert columns(held) == columns(RECORD[: len(held)])
            assert client.get_run("run").status == offline(CONFIG, held).status
    assert offline(CONFIG, held).status == undisturbed


def test_a_client_rides_out_kill_9(server):
    def disturb():
        for events in (2000, 15_000):
            wait_for(lambda events=events: run.status.events >= events)
            server.kill()
            server.start()

    with MonitorClient(server.address) as client, client.open_run("run", CONFIG, buffer_events=3000) as run:
        killer = threading.Thread(target=disturb)
        killer.start()
        for event in zip(*columns(RECORD), strict=True):
            run.record(*event)
        killer.join()
        assert run.flush() == offline(CONFIG, RECORD).status
        assert columns(stored(client, "run")) == columns(RECORD)


def test_sigterm_ends_watches_and_exits_cleanly_and_runs_come_back(server):
    with MonitorClient(server.address) as client:
        for name in ("open", "cancelled"):
            with client.open_run(name, NEVER, tags={"who": "me"}) as run:
                run.record_batch(RECORD[:1000])
        client.cancel_run("cancelled")
        before = list(client.list_runs())
        with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
            watch = MonitorServiceStub(channel).WatchRun(pb.WatchRunRequest(name="open"))
            next(watch)
            assert server.terminate() == 0
            code, _, refusal = refused(next, watch)
        assert (code, refusal.retryable) == ("UNAVAILABLE", True)
        assert "Traceback" not in server.log.read_text()
        server.start()
        wait_for(lambda: scrape(server.http_address).get(("events_total", "open")) == 1000)
        assert list(client.list_runs()) == before


@pytest.mark.parametrize("taken", ["port", "port by name", "http port", "store"])
def test_a_second_server_is_refused_what_the_first_holds(server, tmp_path, taken):
    options = {"--listen": f"127.0.0.1:{free_port()}", "--http": "off", "--store": tmp_path / "second.db"} | {
        "port": {"--listen": server.address},
        "port by name": {"--listen": server.address.replace("127.0.0.1", "localhost")},
        "http port": {"--http": server.http_address},
        "store": {"--store": server.store},
    }[taken]
    second = run_command("gibbs-monitor", "serve", *(word for pair in options.items() for word in pair), timeout=30)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert ("another server holds the store" if taken == "store" else "the port is in use") in second.stderr


def store_with_a_run(path, config):
    with EmbeddedMonitor(store=path) as monitor, MonitorClient(monitor.address) as client:
        with client.open_run("run", config, batch_events=1000) as run:
            run.record_batch(RECORD[:3000])
        return run.status


def test_a_stored_decision_stands_where_this_release_would_decide_otherwise(tmp_path):
    path = tmp_path / "runs.db"
    assert not store_with_a_run(path, NEVER).should_stop
    earlier = replace(offline(NEVER, RECORD[:1000]).status, decision="stop", reason="converged")
    with closing(SqliteStore(path)) as store:
        store.save_decision(store.find_runs(["run"])[0].id, status_to_bytes(earlier))
    with EmbeddedMonitor(store=path) as monitor, MonitorClient(monitor.address) as client:
        with client.open_run("run", NEVER) as run:
            run.record_batch(RECORD[3000:4000])
        assert run.status == replace(earlier, events=4000, steps=int(RECORD.step[3999]))
        assert list(client.read_checkpoints("run")) == list(offline(NEVER, RECORD[:1000]).checkpoints)


@pytest.mark.parametrize("damage", ["DELETE FROM entries", "UPDATE entries SET payload = zeroblob(length(payload))"])
def test_a_damaged_log_is_reported_and_not_read_around(tmp_path, damage):
    path = tmp_path / "runs.db"
    store_with_a_run(path, NEVER)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(f"{damage} WHERE number = 1")
        connection.execute("UPDATE runs SET summary_entries = 0")
    with EmbeddedMonitor(store=path) as monitor, MonitorClient(monitor.address) as client:
        with pytest.raises(StoreError, match="entry 1 of run 'run'"):
            stored(client, "run")
        assert [run.status.reason for run in client.list_runs()] == ["unreadable"]


@pytest.mark.parametrize("operation", ["append", "save_decision"])
@pytest.mark.parametrize("committed", [False, True])
def test_a_failed_write_is_not_acknowledged_and_a_resend_counts_once(tmp_path, monkeypatch, operation, committed):
    config, batch = CONFIG.replace(tolerance=0.1), RECORD[:4000]
    with closing(SqliteStore(tmp_path / "runs.db")) as store:
        write, failures = getattr(store, operation), [UnavailableError("the disk went away")]

        def fail_once(*arguments):
            if not failures:
                return write(*arguments)
            if committed:
                write(*arguments)
            raise failures.pop()

        monkeypatch.setattr(store, operation, fail_once)
        run = Direct(store).open("run", config)
        with pytest.raises(UnavailableError):
            run.push(0, batch)
        assert not run.describe().status.should_stop
        assert run.push(0, batch) == offline(config, batch).status
        assert (store.find_runs(["run"])[0].entries, store.find_runs(["run"])[0].decision is None) == (1, False)
        assert run.describe().last_event_at.timestamp() <= time.time()
