import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from monitor_service import EmbeddedMonitor, EventBatch, MonitorClient, UnavailableError
from monitor_service.server.served_run import ServedRun
from monitor_service.store.sqlite import SqliteStore
from monitor_service.v1 import monitor_pb2 as pb
from testbed.calls import open_run, push_request, refused, scrape
from testbed.processes import ServerProcess, wait_for
from testbed.streams import NEVER, full_record, gaussian, offline

RECORD = full_record(3000)


def add(client, name, batch):
    with client.open_run(name, NEVER) as run:
        run.record_batch(batch)
    return run.status


def test_idle_runs_leave_memory_finished_ones_the_metrics_and_old_ones_the_store(tmp_path):
    options = ("--idle-seconds", 0.2, "--metrics-expiry", 0.5, "--retain-days", 4 / 86_400)
    with ServerProcess(tmp_path / "runs.db", *options) as server, MonitorClient(server.address) as client:
        for name in ("open", "finished"):
            add(client, name, RECORD[:1000])
        client.cancel_run("finished")
        wait_for(lambda: scrape(server.http_address)["resident_events",] == 0)
        metrics = wait_for(
            lambda: (found := scrape(server.http_address)) and ("decision", "finished") not in found and found
        )
        assert metrics["events_total", "open"] == 1000
        wait_for(lambda: [run.name for run in client.list_runs()] == ["open"])
        assert add(client, "open", RECORD[1000:]) == offline(NEVER, RECORD).status


def test_with_its_memory_taken_a_server_puts_new_runs_off_until_there_is_room(tmp_path):
    with ServerProcess(tmp_path / "runs.db", "--memory-events", 2000) as server:
        with MonitorClient(server.address, patience=0.5) as client:
            add(client, "large", RECORD[:2500])
            with pytest.raises(UnavailableError, match="memory is taken by other runs"):
                add(client, "late", RECORD[:10])
            assert add(client, "large", RECORD[2500:]).events == 3000
        with MonitorClient(server.address) as client:
            assert add(client, "late", RECORD[10:20]).events == 20


def test_after_a_crash_a_chain_that_fills_the_memory_hides_no_other_run(tmp_path):
    with ServerProcess(tmp_path / "runs.db", "--memory-events", 2000) as server:
        with MonitorClient(server.address) as client:
            for name, events in (("a", 300), ("b", 400), ("large", 2500)):
                add(client, name, RECORD[:events])
        server.kill()
        server.start()
        with MonitorClient(server.address, patience=2) as client, client.open_run("large", NEVER) as live:
            live.record_batch(RECORD[2500:])
            live.flush()
            expected = [offline(NEVER, RECORD[:events]) for events in (300, 400, 3000)]
            assert [run.status for run in client.list_runs()] == [rule.status for rule in expected]
            assert list(client.read_checkpoints("a")) == list(expected[0].checkpoints)
            assert client.get_run("a", detail=True).status.histogram is not None
            assert client.cancel_run("b").status.reason == "cancelled"
            assert scrape(server.http_address)["resident_events",] == 3000


def test_overload_gets_a_retryable_refusal(stub, monkeypatch):
    open_run(stub)
    entered, release, execute = threading.Event(), threading.Event(), SqliteStore._execute
    monkeypatch.setattr("monitor_service.server.dispatch.MAX_PENDING_BYTES", 50_000)

    def slow(store, statement, *values):
        if "INSERT INTO entries" in statement:
            entered.set()
            release.wait(30)
        return execute(store, statement, *values)

    monkeypatch.setattr(SqliteStore, "_execute", slow)
    first = stub.PushEvents.future(push_request(RECORD, 0, 2000))
    entered.wait(30)
    code, message, refusal = refused(stub.PushEvents, push_request(RECORD, 2000, 3000))
    release.set()
    assert (code, "overloaded" in message, refusal.retryable, first.result().status.events) == (
        "UNAVAILABLE",
        True,
        True,
        2000,
    )
    assert stub.PushEvents(push_request(RECORD, 2000, 3000)).status.events == 3000


def test_replays_that_never_end_hold_up_no_other_run(tmp_path, monkeypatch):
    names, release, replaying = [f"large-{n}" for n in range(10)], threading.Event(), ServedRun._replaying
    with EmbeddedMonitor(store=tmp_path / "runs.db") as monitor, MonitorClient(monitor.address) as client:
        for name in names:
            with client.open_run(name, NEVER.replace(check_growth=1)) as run:
                run.record_batch(EventBatch(gaussian(100_001)))
        add(client, "small", RECORD[:1000])

    def endless(run, *arguments):
        while run.name in names and not release.is_set():
            yield
        return (yield from replaying(run, *arguments))

    monkeypatch.setattr(ServedRun, "_replaying", endless)
    with (
        EmbeddedMonitor(store=tmp_path / "runs.db") as monitor,
        MonitorClient(monitor.address) as client,
        ThreadPoolExecutor(len(names)) as pool,
    ):
        replays = [pool.submit(client.get_run, name, detail=True) for name in names]
        for start in range(1000, 3000, 100):
            add(client, "small", RECORD[start : start + 100])
        assert not any(replay.done() for replay in replays)
        release.set()
        assert {replay.result().status.events for replay in replays} == {100_001}


def test_a_watcher_that_never_reads_holds_up_nobody_and_skips_ahead(monitor, stub):
    tags = {f"tag {n}": "x" * 1000 for n in range(64)}
    stub.OpenRun(pb.OpenRunRequest(name="run", config={"center": 0}, tags=tags))
    # A fixed window, or gRPC would buffer megabytes for the reader.
    with grpc.insecure_channel(
        monitor.address, [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    ) as channel:
        watch = type(stub)(channel).WatchRun(pb.WatchRunRequest(name="run"), timeout=60)
        next(watch)
        for start in range(300):
            stub.PushEvents(push_request(RECORD, start, start + 1))
        stub.CancelRun(pb.CancelRunRequest(name="run"))
        seen = [response.run.status for response in watch]
    assert (len(seen) < 100, seen[-1].events, seen[-1].reason) == (True, 300, "cancelled")
