"""Merged logs and deleted runs, on both stores."""

import asyncio
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from monitor_service import ContradictionError, EmbeddedMonitor, EventBatch, MonitorClient, UnavailableError
from monitor_service.model.batches import join
from monitor_service.rule.work import finish
from monitor_service.server import housekeeping
from monitor_service.store.contract import Append, Entry, StoredRun
from monitor_service.store.entries import LogReader, checked_entries, planning
from monitor_service.store.locations import open_store
from monitor_service.store.postgres import _SESSION
from testbed.direct import Direct, query
from testbed.faults.migration import released_store
from testbed.processes import wait_for
from testbed.streams import NEVER, TWO_STARTS, columns, full_record, offline, same_groups, two_start_shots

RECORD = full_record(700)


@pytest.fixture
def store(store_place):
    with closing(open_store(store_place)) as opened:
        yield opened


def push_each(run, start, end, size=1):
    for at in range(start, end, size):
        status = run.push(at, RECORD[at : at + size])
    return status


def log_of(store, name="run"):
    return list(checked_entries(store, store.find_runs([name])[0], 0))


def test_a_merged_log_gives_the_same_events_status_and_times(store):
    config, run = (
        NEVER.replace(check_every_steps=5000),
        Direct(store).open("run", NEVER.replace(check_every_steps=5000)),
    )
    for at in range(0, 600, 2):
        run.push(at, RECORD[at : at + 2])
        if at % 10 == 8:
            run.push(at + 2, EventBatch(steps_done=int(RECORD.step[at + 2]) - 1))
    before, checkpoints = run.describe(), run.checkpoints(0, 1000)
    Direct(store).compact()
    assert [len(batch) for _, batch in log_of(store)] == [600, 0]
    assert columns(log_of(store)[0][1]) == columns(RECORD[:600])
    again = Direct(store).get("run")
    assert (again.describe(), again.checkpoints(0, 1000)) == (before, checkpoints)
    assert columns(again.log.read(123, 77)[0]) == columns(RECORD[123:200])
    with pytest.raises(ContradictionError, match="omega at index 5"):
        again.push(5, RECORD[6:7])
    assert again.push(590, RECORD[590:]) == run.push(600, RECORD[600:]) == offline(config, RECORD).status


def test_a_cancellation_keeps_its_place(store):
    run = Direct(store).open("run", NEVER)
    push_each(run, 0, 450, 50)
    run.cancel()
    status = push_each(run, 450, 700, 50)
    Direct(store).compact()
    assert [(entry.kind, len(batch)) for entry, batch in log_of(store)] == [
        ("events", 450),
        ("cancel", 0),
        ("events", 250),
    ]
    assert Direct(store).get("run").describe().status == status


def test_sources_stay_apart_and_resends_with_and_without_weights_are_confirmed(store):
    run, record, sent = Direct(store).open("run", TWO_STARTS), two_start_shots(12), []
    record = record.where(record.size > 0)
    for at in range(12):
        group = record[at : at + 1]
        source, index = ("b", at - 8) if at >= 8 else ("a", at)
        weight = np.full(len(group.omega), 0.5) if 4 <= at < 8 else None
        sent.append((index, group.replace(weight=weight), source))
        status = run.push(*sent[-1])
    Direct(store).compact()
    assert [(entry.source, len(batch)) for entry, batch in log_of(store)] == [("a", 4), ("a", 4), ("b", 4)]
    assert same_groups(join([batch for _, batch in log_of(store)]), join([batch for _, batch, _ in sent]))
    again = Direct(store).get("run")
    assert {again.push(*each) == status for each in sent} == {True}


def test_a_replica_whose_last_entry_was_merged_away_catches_up(store):
    behind, ahead = (Direct(store).open("run", NEVER) for _ in range(2))
    push_each(behind, 0, 300, 100)
    push_each(ahead, 300, 600, 100)
    Direct(store).compact()
    assert behind.push(300, RECORD[300:]) == offline(NEVER, RECORD).status
    assert columns(join([batch for _, batch in log_of(store)])) == columns(RECORD)


def test_a_reader_gets_each_event_once_if_the_log_is_merged_under_it(store):
    push_each(Direct(store).open("run", NEVER), 0, 700, 100)
    reader = LogReader(store, store.find_runs(["run"])[0], 0)
    early = [reader.take(entry)[1] for entry in reader.page()[:3]]
    Direct(store).compact()
    assert columns(join([*early, *(reader.take(entry)[1] for entry in reader.page())])) == columns(RECORD)


def test_a_merge_of_entries_that_have_changed_does_nothing(store):
    push_each(Direct(store).open("run", NEVER), 0, 400, 100)
    (run,) = store.find_runs(["run"])
    entries = store.read_entries(run.id, 0)
    wide, narrow = (finish(planning(run, part)) for part in (entries, entries[:2]))
    other_history = [merge._replace(whole=merge.whole._replace(received_at=0.0)) for merge in wide]
    outcomes = [store.merge(run.id, 4, merges) for merges in (other_history, narrow, wide, narrow)]
    assert (outcomes, [len(batch) for _, batch in log_of(store)]) == ([False, True, False, False], [200, 100, 100])


def test_an_append_that_was_held_up_cannot_take_a_number_that_a_merge_has_freed(postgres, monkeypatch):
    """Its snapshot is from before two other commits and their merge, so only the run's row can refuse it."""
    monkeypatch.setattr("monitor_service.store.postgres._SESSION", f"{_SESSION}; SET lock_timeout = '30s'")
    url = postgres.new_database()
    with closing(open_store(url)) as store, closing(open_store(url)) as other:
        run = Direct(store).open("run", NEVER)
        late = Append(run.id, Entry(0, "events", 0, 1, 1.0, b"late"))

        async def overtake():
            with other.transaction():
                other._execute("UPDATE runs SET merged = merged")
                waiting = asyncio.get_running_loop().run_in_executor(None, store.append, [late])
                wait_for(lambda: query(url, "SELECT 1 FROM pg_locks WHERE NOT granted"))
                other.append([Append(run.id, Entry(1, "events", 0, 2, 2.0, b"merged", absorbed=1))])
                other._execute("UPDATE runs SET merged = 2")
            return await waiting

        assert asyncio.run(overtake()) == [False]


def test_a_shared_store_leaves_recent_entries_for_the_replicas_that_hold_them(postgres):
    with closing(open_store(postgres.new_database())) as store:
        server = Direct(store)
        push_each(server.open("run", NEVER), 0, 600, 100)
        store._execute("UPDATE entries SET received_at = received_at - 400 WHERE number < 4")
        server.wait(housekeeping.Compactor(store, server.registry, server.workers, idle_seconds=300).step())
        assert [len(batch) for _, batch in log_of(store)] == [400, 100, 100]


def test_a_damaged_entry_is_not_merged_and_stops_no_other_merge(store):
    for name in ("a", "b"):
        push_each(Direct(store).open(name, NEVER), 0, 300, 100)
    damaged = store.find_runs(["a"])[0].id
    store._execute("UPDATE entries SET payload = ? WHERE run_id = ? AND number = 1", b"spoilt", damaged)
    Direct(store).compact()
    assert (len(store.read_entries(damaged, 0)), len(log_of(store, "b"))) == (3, 1)


def test_a_deleted_run_is_gone_at_once_and_its_rows_follow(store, store_place):
    run = Direct(store).open("run", NEVER)
    push_each(run, 0, 700, 100)
    store.delete_run(run.id)
    assert (store.find_runs(["run"]), store.read_entries(run.id, 0)) == ([], [])
    with pytest.raises(UnavailableError, match="still being deleted"):
        store.create_run(StoredRun(run.id, "run", "{}", "{}", 1.0), 1)
    assert store.create_run(StoredRun("new", "run", "{}", "{}", 1.0), 1).id == "new"
    Direct(store).compact()
    assert (query(store_place, "SELECT id FROM runs"), query(store_place, "SELECT 1 FROM entries")) == ([("new",)], [])


def test_a_file_of_the_first_format_shrinks_when_a_large_run_is_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(housekeeping, "_TIDY_SECONDS", 0.05)
    path = Path(released_store(tmp_path / "runs.db")[0])
    with EmbeddedMonitor(store=path) as monitor, MonitorClient(monitor.address) as client:
        with client.open_run("large", NEVER.replace(check_growth=1)) as run:
            run.record_batch(full_record(1_000_000))
        assert path.stat().st_size > 5e6
        client.delete_run("large")
        wait_for(lambda: path.stat().st_size < 5e5)


def test_a_server_merges_a_live_run_as_it_goes_and_the_rest_once_it_is_quiet(tmp_path, monkeypatch):
    monkeypatch.setattr(housekeeping, "_TIDY_SECONDS", 0.05)
    monkeypatch.setattr(housekeeping, "_QUIET_SECONDS", 3600)
    place = tmp_path / "runs.db"
    with EmbeddedMonitor(store=place) as monitor, MonitorClient(monitor.address) as client:
        time.sleep(0.2)
        with client.open_run("run", NEVER, batch_events=1) as run:
            run.record_batch(RECORD)
        wait_for(lambda: len(query(place, "SELECT 1 FROM entries")) <= 256)
        monkeypatch.setattr(housekeeping, "_QUIET_SECONDS", 0)
        wait_for(lambda: len(query(place, "SELECT 1 FROM entries")) == 1)
    assert query(place, "SELECT length(payload) FROM entries")[0][0] < 12 * len(RECORD)
