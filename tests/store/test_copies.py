"""Stores that were copied, backed up and restored, or written by an earlier release."""

import json
import shutil
import threading
from dataclasses import asdict
from pathlib import Path

import pytest

from monitor_service import EmbeddedMonitor, GapError, MonitorClient
from monitor_service.store.sql import SCHEMA_VERSION
from testbed.postgres import execute
from testbed.processes import run_command, wait_for
from testbed.streams import (
    CONFIG,
    ENSEMBLE,
    NEVER,
    OBSERVED,
    TWO_STARTS,
    columns,
    full_record,
    observed_shots,
    offline,
    shots,
    stored,
    two_start_shots,
)

FORMATS = Path(__file__).with_name("formats")


def fill(place):
    runs = {
        "converged": (CONFIG.replace(tolerance=0.2, labels=tuple("abcdef")), full_record(700)),
        "open ω": (NEVER, full_record(450, 1)),
        "cancelled": (CONFIG.replace(rule="box", box_tolerances=(0.01, 0.01)), full_record(10, 2)),
        "shots": (ENSEMBLE, shots(80)),
        "starts": (TWO_STARTS, two_start_shots(20)),
        "observed": (OBSERVED, observed_shots(10)),
    }
    with EmbeddedMonitor(store=place) as monitor, MonitorClient(monitor.address) as client:
        for name, (config, batch) in runs.items():
            with client.open_run(name, config, tags={"note": name}, batch_events=200) as run:
                run.record_batch(batch)
        client.cancel_run("cancelled")


def contents(place):
    with EmbeddedMonitor(store=place) as monitor, MonitorClient(monitor.address) as client:
        return [
            (client.get_run(run.name, detail=True), columns(stored(client, run.name))) for run in client.list_runs()
        ]


def test_a_sqlite_store_is_copied_whole_into_postgresql(postgres, tmp_path):
    path, url = tmp_path / "runs.db", postgres.new_database()
    fill(path)
    first, again = (run_command("gibbs-monitor", "copy-store", path, url) for _ in range(2))
    assert ("Copied 6 runs" in first.stdout, "6 were there already" in again.stdout) == (True, True)
    assert postgres.password not in first.stdout + first.stderr
    assert contents(url) == contents(path)


def test_a_copy_that_meets_another_run_of_the_same_name_copies_nothing(store_place, tmp_path):
    fill(tmp_path / "source.db")
    with EmbeddedMonitor(store=store_place) as monitor, MonitorClient(monitor.address) as client:
        client.open_run("shots", CONFIG).close()
    done = run_command("gibbs-monitor", "copy-store", tmp_path / "source.db", store_place)
    assert (done.returncode, "another run named 'shots'" in done.stderr, len(contents(store_place))) == (2, True, 1)


def test_a_backup_of_a_busy_server_restores_to_a_run_that_can_go_on(server, tmp_path):
    record, backed_up = full_record(200_000), threading.Event()

    def feed():
        while not backed_up.wait(0.002) and run.next_index < 190_000:
            run.record_batch(record[run.next_index : run.next_index + 20])

    with MonitorClient(server.address) as client, client.open_run("run", NEVER, flush_interval=0.01) as run:
        feeder = threading.Thread(target=feed)
        feeder.start()
        acknowledged = wait_for(lambda: run.status.events)
        done = run_command("gibbs-monitor", "backup", "--store", server.store, "--output", tmp_path / "backup.db")
        backed_up.set()
        feeder.join()
    assert done.returncode == 0
    with EmbeddedMonitor(store=tmp_path / "backup.db") as monitor, MonitorClient(monitor.address) as client:
        with client.open_run("run", NEVER) as run:
            assert run.next_index >= acknowledged
            run.record_batch(record[run.next_index :])
        assert run.status == offline(NEVER, record).status


def test_pg_dump_and_pg_restore_bring_every_run_back(postgres):
    original, restored = postgres.new_database(), postgres.new_database()
    fill(original)
    postgres.run("pg_dump", "--format=custom", "--schema=gibbs_monitor", "--file=runs.dump", original)
    postgres.run("pg_restore", "--single-transaction", f"--dbname={restored}", "runs.dump")
    assert contents(restored) == contents(original)


def test_a_server_that_runs_through_a_restore_reports_the_gap_and_writes_no_hole(postgres):
    url, record = postgres.new_database(), full_record(300)
    with EmbeddedMonitor(store=url) as monitor, MonitorClient(monitor.address) as client:
        run = client.open_run("run", NEVER, batch_events=100)
        run.record_batch(record[:200])
        run.flush()
        execute(url, "DELETE FROM gibbs_monitor.entries WHERE number = 1")
        run.record_batch(record[200:])
        with pytest.raises(GapError, match="send from index 100"):
            run.close()
        assert columns(stored(client, "run")) == columns(record[:100])


@pytest.mark.parametrize("version", range(1, SCHEMA_VERSION + 1))
def test_a_store_of_every_format_opens_whole(version, tmp_path):
    """The files were written by the release that had that format, and must never be made again."""
    expected = json.loads((FORMATS / f"{version}.json").read_text())
    found = contents(shutil.copy(FORMATS / f"{version}.sqlite", tmp_path / "runs.db"))
    for (run, events), then in zip(found, expected, strict=True):
        assert (run.name, run.id, dict(run.tags), events) == (then["name"], then["id"], then["tags"], then["columns"])
        assert json.loads(run.config.model_dump_json()).items() >= then["config"].items()
        assert (run.status.decision, run.status.reason) == (then["decision"], then["reason"])
        if run.status.converged:
            assert json.loads(json.dumps(asdict(run.status.checkpoint))).items() >= then["checkpoint"].items()
