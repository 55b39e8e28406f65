"""Replicas on PostgreSQL beside one that is frozen, cut off, or of another release."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.error import HTTPError

import grpc
import psycopg
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from monitor_service import EmbeddedMonitor, MonitorClient, UnavailableError
from monitor_service.store.contract import Append, Entry, Hold, StoredRun, SupersededError
from monitor_service.store.entries import encode
from monitor_service.store.locations import copy_store, open_store
from monitor_service.store.postgres import _SESSION
from monitor_service.v1 import monitor_pb2_grpc
from testbed.calls import fetch, open_run, push_request, refused, scrape
from testbed.direct import Direct, query
from testbed.faults.migration import released_store
from testbed.faults.proxy import Link
from testbed.processes import wait_for
from testbed.streams import NEVER, full_record

RECORD = full_record(100)
MIGRATE = "UPDATE format SET version = version + 1"


@pytest.fixture
def url(postgres):
    return postgres.new_database()


def connected(monitor):
    return grpc.insecure_channel(monitor.address, [("grpc.enable_http_proxy", 0)])


def health(monitor):
    """By gRPC, /readyz and /healthz."""

    def status(route):
        try:
            with fetch(f"http://{monitor.http_address}{route}") as response:
                return response.status
        except HTTPError as error:
            return error.code

    with connected(monitor) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    return health_pb2.HealthCheckResponse.ServingStatus.Name(answer.status), status("/readyz"), status("/healthz")


def test_runs_that_wait_for_a_lock_hold_up_no_other(url, monkeypatch):
    """More runs wait than the replica has threads or connections."""
    monkeypatch.setattr("monitor_service.server.scheduling._LOCK_PATIENCE_SECONDS", 120)
    locked = [f"locked {number}" for number in range(12)]
    with EmbeddedMonitor(store=url, http="127.0.0.1:0") as monitor, connected(monitor) as channel:
        stub = monitor_pb2_grpc.MonitorServiceStub(channel)
        for name in (*locked, "free"):
            open_run(stub, name)
        with psycopg.connect(url) as holder:
            holder.execute("UPDATE gibbs_monitor.runs SET merged = merged WHERE name <> 'free'")
            waiting = [stub.PushEvents.future(push_request(RECORD, 0, 10, name)) for name in locked]
            for at in range(20):
                assert stub.PushEvents(push_request(RECORD, at, at + 1, "free"), timeout=30).status.events == at + 1
            assert not any(push.done() for push in waiting)
        assert [push.result().status.events for push in waiting] == [10] * len(locked)
        assert scrape(monitor.http_address)["store_errors_total",] == 0


def test_a_locked_run_costs_no_other_its_summary_at_shutdown(url):
    with closing(open_store(url)) as store, psycopg.connect(url) as holder:
        server = Direct(store)
        for name in ("locked", "free"):
            server.open(name, NEVER).push(0, RECORD)
        holder.execute("UPDATE gibbs_monitor.runs SET merged = merged WHERE name = 'locked'")
        server.registry.unload_all()
        assert {run.name: run.summary_entries for run in store.list_runs("", 2)} == {"locked": 0, "free": 1}


def test_a_lock_that_lasts_ends_in_a_retryable_refusal(url, monkeypatch):
    monkeypatch.setattr("monitor_service.server.scheduling._LOCK_PATIENCE_SECONDS", 0.2)
    with EmbeddedMonitor(store=url) as monitor, connected(monitor) as channel, psycopg.connect(url) as holder:
        stub = monitor_pb2_grpc.MonitorServiceStub(channel)
        open_run(stub)
        holder.execute("UPDATE gibbs_monitor.runs SET merged = merged")
        code, message, refusal = refused(lambda push: stub.PushEvents(push, timeout=30), push_request(RECORD, 0, 10))
    assert (code, "holds a lock" in message, refusal.retryable) == ("UNAVAILABLE", True, True)


@pytest.mark.parametrize("half_sent", [b"", b"Q\x00\x01\x00\x00INSERT INTO"], ids=["idle", "within a statement"])
def test_the_database_ends_the_transaction_of_a_replica_that_has_frozen(url, half_sent):
    with closing(open_store(url)) as frozen:
        frozen.create_run(StoredRun("id", "run", "{}", "{}", 1.0), 10)

        def freeze_in_a_transaction():
            with frozen.transaction():
                frozen.delete_run("id")
                with socket.fromfd(frozen._local.connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as wire:
                    wire.sendall(half_sent)
                assert query(url, "SET lock_timeout = '30s'; UPDATE runs SET merged = 7") is None

        with pytest.raises(UnavailableError):
            freeze_in_a_transaction()
        assert [run.merged for run in frozen.find_runs(["run"])] == [7]


def test_a_replica_that_is_cut_off_is_not_ready_and_the_database_drops_its_sessions(url, monkeypatch):
    monkeypatch.setattr("monitor_service.server.health._OUTAGE_SECONDS", 1)
    with closing(Link(url)) as link, EmbeddedMonitor(store=link.url, http="127.0.0.1:0") as monitor:
        sessions = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND application_name <> ''"
        assert query(url, sessions)
        with link.dropping_packets():
            wait_for(lambda: health(monitor) == ("NOT_SERVING", 503, 200))
            wait_for(lambda: not query(url, sessions), 60, pause=0.2)
        wait_for(lambda: health(monitor) == ("SERVING", 200, 200), 60)


@pytest.mark.parametrize("change", ["UPDATE entries SET payload = 'new'", "ALTER TABLE runs DROP COLUMN rival"])
def test_a_replica_on_a_store_that_a_newer_release_has_migrated_says_so(url, change, caplog):
    with EmbeddedMonitor(store=url, http="127.0.0.1:0") as monitor, connected(monitor) as channel:
        stub = monitor_pb2_grpc.MonitorServiceStub(channel)
        open_run(stub)
        stub.PushEvents(push_request(RECORD, 0, 10))
        query(url, f"{MIGRATE}; {change}")
        code, message, refusal = refused(stub.PushEvents, push_request(RECORD, 5, 20))
        assert (code, refusal.retryable) == ("UNAVAILABLE", True)
        assert "a newer release has migrated" in message
        with MonitorClient(monitor.address, patience=0.1) as client, pytest.raises(UnavailableError, match="upgrade"):
            list(client.list_runs())
        wait_for(lambda: health(monitor) == ("NOT_SERVING", 503, 503))
    assert "upgrade this replica" in caplog.text
    assert "backup" not in caplog.text


def test_a_replica_whose_store_is_restored_to_an_older_format_asks_for_a_restart(url, monkeypatch):
    monkeypatch.setattr("monitor_service.server.health._OUTAGE_SECONDS", 0.2)
    with EmbeddedMonitor(store=url, http="127.0.0.1:0") as monitor, connected(monitor) as channel:
        stub = monitor_pb2_grpc.MonitorServiceStub(channel)
        open_run(stub)
        # A restore makes the tables first, and fills them later.
        query(url, "DELETE FROM format; ALTER TABLE runs DROP COLUMN merged")
        code, message, _ = refused(stub.PushEvents, push_request(RECORD, 0, 10))
        assert (code, "names no format" in message) == ("UNAVAILABLE", True)
        wait_for(lambda: health(monitor) == ("NOT_SERVING", 503, 200))
        query(url, "INSERT INTO format VALUES (2)")
        code, message, _ = refused(stub.PushEvents, push_request(RECORD, 0, 10))
        assert (code, "restart this replica" in message) == ("UNAVAILABLE", True)
        wait_for(lambda: health(monitor) == ("NOT_SERVING", 503, 503))


@pytest.mark.parametrize("delay", ["a slow source", "a lock"])
def test_a_copy_outlasts_the_bounds_on_a_replica_and_is_exact(url, tmp_path, monkeypatch, delay):
    bound = "SET idle_in_transaction_session_timeout = '1s'"
    monkeypatch.setattr("monitor_service.store.postgres._SESSION", f"{_SESSION}; {bound}")
    name, moment = "o'neil\\ 100%s ? β", 1_700_000_000 + 1 / 3
    entries = [Entry(at, "events", at, at + 1, moment + at / 7, encode(RECORD[at : at + 1])) for at in range(3)]
    with closing(open_store(str(tmp_path / "runs.db"))) as source, closing(open_store(url)) as target:
        source.create_run(StoredRun("id", name, "{}", "{}", moment), 10)
        for entry in entries:
            source.append([Append("id", entry)])
        list_runs = source.list_runs

        def list_late(*arguments):
            monkeypatch.setattr(source, "list_runs", list_runs)
            if delay == "a slow source":
                query(url, "SELECT pg_sleep(1.2)")
            else:
                holder.execute("LOCK TABLE gibbs_monitor.entries")
                pool.submit(holder.execute, "SELECT pg_sleep(0.3); COMMIT")
            return list_runs(*arguments)

        monkeypatch.setattr(source, "list_runs", list_late)
        with psycopg.connect(url) as holder, ThreadPoolExecutor(1) as pool:
            assert copy_store(source, target) == (1, 0)
        assert target.find_runs([name]) == source.find_runs([name])
        assert target.read_entries("id", 0) == entries


def test_a_listing_shows_a_run_that_cannot_be_replayed_at_present_as_loading(url, monkeypatch):
    def fail(*_):
        raise UnavailableError("the connection was lost")

    with closing(open_store(url)) as store, EmbeddedMonitor(store=url) as monitor:
        monkeypatch.setattr(type(store), "read_entries", fail)
        for name in ("empty", "fed"):
            store.create_run(StoredRun(name, name, NEVER.model_dump_json(), "{}", 1.0), 10)
        store.append([Append("fed", Entry(0, "events", 0, 10, 1.0, encode(RECORD[:10])))])
        with MonitorClient(monitor.address) as client:
            assert [run.status.reason == "loading" for run in client.list_runs()] == [False, True]


def test_no_call_reads_or_changes_a_store_that_a_newer_release_has_migrated(url):
    with closing(open_store(url)) as store:
        for name in ("run", "gone"):
            store.create_run(StoredRun(name, name, "{}", "{}", 1.0), 10)
        store.append([Append("run", Entry(0, "events", 0, 1, 1.0, b"data", "source", 1))])
        store.delete_run("gone")
        query(url, MIGRATE)
        rows = [query(url, f"SELECT * FROM {table}") for table in ("runs", "entries")]
        for method, *arguments in [
            ("create_run", StoredRun("new", "new", "{}", "{}", 1.0), 10),
            ("find_runs", ["run"]),
            ("find_runs", ["absent"]),
            ("list_runs", "", 10),
            ("delete_run", "run"),
            ("reclaim",),
            ("swap_hold", "run", Hold(), Hold("writer")),
            ("append", [Append("run", Entry(1, "events", 1, 2, 2.0, b"data"))]),
            ("merge", "run", 1, []),
            ("read_entries", "run", 0),
            ("find_source_entry", "run", "source", 0),
            ("save_decision", "run", b"stop"),
            ("save_summary", "run", b"summary", 1, None),
        ]:
            with pytest.raises(SupersededError):
                getattr(store, method)(*arguments)
        assert [query(url, f"SELECT * FROM {table}") for table in ("runs", "entries")] == rows


def test_a_migration_says_if_a_released_replica_is_connected(release, postgres, tmp_path, caplog):
    alone, _ = released_store(tmp_path / "alone.db", postgres)
    open_store(alone).close()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda url: open_store(url).close(), [postgres.new_database()] * 3))
    assert "other replicas" not in caplog.text
    shared, _ = released_store(tmp_path / "shared.db", postgres)
    with release.server(shared, tmp_path / "old.log"):
        open_store(shared).close()
    assert "from format 1 to 4 while other replicas are connected, from 127.0.0.1" in caplog.text
