"""Orders of events that a fault run meets too seldom, set up on purpose."""

from contextlib import closing

from monitor_service import MonitorClient
from monitor_service.store.locations import open_store
from testbed.direct import Direct
from testbed.processes import ServerProcess
from testbed.streams import CONFIG, ENSEMBLE, NEVER, full_record, offline, shots

RECORD = full_record(4000)
LOOSE = CONFIG.replace(tolerance=0.1)


def test_a_stop_that_another_replica_makes_during_a_push_is_not_pinned_on_a_shorter_record(tmp_path, monkeypatch):
    with closing(open_store(str(tmp_path / "runs.db"))) as store:
        ahead, append = Direct(store).open("run", LOOSE), store.append

        def overtaken(*arguments):
            added = append(*arguments)
            assert ahead.push(100, RECORD[100:]).should_stop
            behind.note(store.find_runs(["run"])[0])
            return added

        monkeypatch.setattr(store, "append", overtaken)
        behind = Direct(store).open("run", LOOSE)
        assert behind.push(0, RECORD[:100]) == offline(LOOSE, RECORD[:100]).status
        assert behind.describe().status == offline(LOOSE, RECORD).status


def test_a_flush_does_not_wait_out_the_interval_after_a_look_at_the_unsent_events(monitor):
    with MonitorClient(monitor.address, patience=5) as client:
        run = client.open_run("run", NEVER, flush_interval=3600)
        run.record(0.1)
        assert run.unsent is None or len(run.unsent) == 1
        run.record(0.2)
        assert run.flush().events == 2


def test_an_ensemble_is_not_put_off_by_the_memory_that_chains_hold(tmp_path):
    server = ServerProcess(tmp_path / "runs.db", "--memory-events", 100)
    with server, MonitorClient(server.address, patience=2) as client:
        with client.open_run("chain", NEVER) as run:
            run.record_batch(RECORD[:200])
        with client.open_run("ensemble", ENSEMBLE) as run:
            run.record_batch(shots(10))
        assert run.status.groups == 10
