from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from monitor_service import EmbeddedMonitor, MonitorClient
from monitor_service.store.locations import open_store
from testbed.faults.audit import audit
from testbed.faults.harness import (
    COMMIT,
    CRASH,
    DROP,
    FAILOVER,
    FORK,
    FREEZE,
    FULL,
    KILL,
    LOSS,
    MERGE,
    MIGRATION,
    TERM,
    VANISH,
    fault_run,
)
from testbed.postgres import Postgres
from testbed.streams import NEVER, full_record


def test_replicas_keep_every_event_and_decision_through_kills_crashes_and_lost_answers(tmp_path):
    faults = {COMMIT: 1, MERGE: 1, MIGRATION: 1, CRASH: 1, FAILOVER: 1, DROP: 4, FREEZE: 1, VANISH: 1, LOSS: 1}
    with Postgres(spare=True) as postgres:
        counts = fault_run(tmp_path, seed=1, rounds=1, faults=faults, postgres=postgres)
    assert (counts["runs"], counts["stops"] >= 4, counts["failed pushes"] > counts[DROP]) == (5, True, True)


def test_sqlite_keeps_every_event_and_decision_through_kills_and_lost_answers(tmp_path):
    faults = {KILL: 1, COMMIT: 1, MERGE: 1, MIGRATION: 1, FULL: 1, DROP: 3, TERM: 1, FORK: 1, FREEZE: 1, LOSS: 1}
    counts = fault_run(tmp_path, seed=2, rounds=1, faults=faults)
    assert (counts["runs"], counts["stops"] >= 4, counts["failed pushes"] > counts[DROP]) == (5, True, True)


def test_the_audit_notices_a_lost_event_an_extra_one_and_a_false_stop(tmp_path):
    record, place = full_record(501), str(tmp_path / "runs.db")
    with EmbeddedMonitor(store=place) as monitor, MonitorClient(monitor.address) as client:
        run = client.open_run("run", NEVER)
        run.record_batch(record[:500])
    truth = {"name": "run", "config": NEVER, "source": None, "failures": 0}
    truth |= {"record": record[:500], "heard": [run.status]}
    with closing(open_store(place)) as store:
        assert audit(store, [SimpleNamespace(**truth)])["events"] == 500
        for lie in ({"record": record}, {"record": record[:499]}, {"heard": [replace(run.status, decision="stop")]}):
            with pytest.raises(AssertionError):
                audit(store, [SimpleNamespace(**truth | lie)])
