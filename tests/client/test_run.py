import signal
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest

from monitor_service import (
    ConfigMismatchError,
    ContradictionError,
    InvalidInputError,
    MonitorClient,
    UnavailableError,
    UnknownRunError,
)
from testbed.calls import scrape
from testbed.processes import free_port, wait_for
from testbed.streams import CONFIG, NEVER, columns, full_record, gaussian, offline, stored

RECORD = full_record(5000)


def record_each(run, batch):
    for event in zip(*columns(batch), strict=True):
        run.record(*event)


def test_the_plain_loop_stops_on_the_monitors_word(client):
    config, omega = CONFIG.replace(tolerance=0.1), gaussian(300_000)
    with client.open_run("run", config, buffer_events=20_000) as run:
        for value in omega:
            run.record(value)
            if run.should_stop:
                break
    assert run.status.converged
    assert run.status.checkpoint == offline(config, omega).status.checkpoint
    assert run.status.events == run.next_index < len(omega)


def test_a_full_batch_goes_without_waiting_for_the_interval(monitor, client):
    with client.open_run("run", NEVER, batch_events=100, flush_interval=3600) as run:
        record_each(run, RECORD[:100])
        wait_for(lambda: run.status.events == 100)
        run.record_batch(RECORD[100:1100])
        wait_for(lambda: run.status.events == 1100)
    assert scrape(monitor.http_address)["commit_duration_seconds_count",] == 11


def test_a_slow_sampler_hears_of_a_stop_with_no_further_call(client):
    with client.open_run("budget", CONFIG.replace(max_events=1)) as run:
        run.record(0.1)
        wait_for(lambda: run.should_stop)
    with client.open_run("cancelled", CONFIG) as idle:
        client.cancel_run("cancelled")
        wait_for(lambda: idle.should_stop)
    assert (run.status.reason, idle.status.reason) == ("budget_exhausted", "cancelled")


def test_rows_batches_and_step_reports_keep_their_order(client):
    with client.open_run("run", CONFIG.replace(labels=("X", "Z"), max_steps=100)) as run:
        run.record(np.float32(0.5), "Z", np.int64(3))
        run.advance(10)
        run.record_batch(type(RECORD)([1.5], [0], [11]))
        run.record(2, 1, 12.0)
        run.advance(100)
    assert columns(stored(client, "run")) == [[0.5, 1.5, 2.0], [1, 0, 1], [3, 11, 12]]
    assert run.status.reason == "budget_exhausted"


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((float("nan"), 0, 20), "omega at index 1 is NaN"),
        (("0.5", 0, 20), "not a real number"),
        ((10**400, 0, 20), "omega at index 1"),
        ((0.5, "Y", 20), "label at index 1 is 'Y'"),
        ((0.5, 2, 20), "declares 2 labels"),
        ((0.5, 0, 9), "goes back from 10 to 9"),
        ((0.5, 0, 20.5), "whole number"),
        ((0.5, None, 20), "label at index 1 is missing"),
    ],
)
def test_a_bad_event_is_refused_at_once_and_spoils_no_other(client, event, message):
    with client.open_run("run", CONFIG.replace(labels=("X", "Z"))) as run:
        run.record(0.1, 0, 10)
        with pytest.raises(InvalidInputError, match=message):
            run.record(*event)
        run.record(0.2, 1, 20)
    assert stored(client, "run").omega.tolist() == [0.1, 0.2]


def test_a_restarted_sampler_goes_on_after_the_stored_events(client):
    with client.open_run("run", NEVER) as run:
        run.record_batch(RECORD[:1000])
    with pytest.raises(ConfigMismatchError, match="tolerance"):
        client.open_run("run", CONFIG)
    with client.open_run("run", NEVER) as run:
        assert run.next_index == 1000
        with pytest.raises(InvalidInputError, match="goes back"):
            run.record(0.1, 0, 1)
        run.record_batch(RECORD[1000:])
    assert run.status == offline(NEVER, RECORD).status


def test_a_replayed_record_counts_once_and_another_is_refused(client):
    for end in (1000, 3000):
        with client.open_run("run", NEVER, from_start=True, batch_events=300) as run:
            run.record_batch(RECORD[:end])
    with pytest.raises(ContradictionError) as refusal, client.open_run("run", NEVER, from_start=True) as run:
        run.record_batch(full_record(10, seed=1))
    assert (refusal.value.index, refusal.value.expected_index) == (0, 3000)
    with client.open_run("run", NEVER) as run:
        assert run.next_index == 3000
    assert columns(stored(client, "run")) == columns(RECORD[:3000])


def test_a_deleted_run_is_reported_and_its_unsent_events_are_kept(client, tmp_path):
    run = client.open_run("run", NEVER, flush_interval=3600)
    run.record_batch(RECORD[:10])
    client.delete_run("run")
    with pytest.raises(UnknownRunError, match="10 unsent events"):
        run.close()
    (saved,) = tmp_path.glob("spool/*/*.csv")
    assert saved.read_text().count("\n") > 10


def test_events_recorded_while_a_refusal_is_on_its_way_are_saved_too(client, tmp_path):
    with client.open_run("run", NEVER) as first:
        first.record(0.25)
    run = client.open_run("run", NEVER, from_start=True)
    with suppress(ContradictionError):
        while True:
            run.record(0.5)
    with pytest.raises(ContradictionError, match=f"{run.next_index:,} unsent events"):
        run.close()
    assert sum(path.read_text().count("0.5,") for path in tmp_path.glob("spool/**/*.csv")) == run.next_index


def test_recording_does_not_wait_for_a_frozen_monitor_until_the_buffer_is_full(server):
    with MonitorClient(server.address) as client, client.open_run("run", NEVER, buffer_events=4000) as run:
        server.process.send_signal(signal.SIGSTOP)
        record_each(run, RECORD[:4000])
        overflow = threading.Thread(target=record_each, args=(run, RECORD[4000:]))
        overflow.start()
        wait_for(lambda: run.next_index == 4001)
        overflow.join(0.5)
        assert (run.next_index, run.status.events) == (4001, 0)
        server.process.send_signal(signal.SIGCONT)
        overflow.join()
        assert run.flush() == offline(NEVER, RECORD).status


def test_if_the_monitor_stays_away_it_says_so_and_the_events_are_sent_later(server, tmp_path, caplog):
    with MonitorClient(server.address, patience=4) as client:
        run = client.open_run("run", NEVER)
        run.record_batch(RECORD[:1000])
        run.flush()
        server.kill()
        record_each(run, RECORD[1000:])
        with pytest.raises(UnavailableError, match=f"4,000 unsent events .* saved in {tmp_path}"):
            run.close()
    assert f"no answer from the monitor at {server.address}" in caplog.text
    server.start()
    with MonitorClient(server.address) as client, client.open_run("run", NEVER) as run:
        assert (run.next_index, run.status) == (5000, offline(NEVER, RECORD).status)
    assert not list(tmp_path.glob("spool/*"))


def test_with_no_place_to_save_them_unsent_events_stay_in_reach(server, tmp_path):
    (tmp_path / "a-file").touch()
    with MonitorClient(server.address, patience=1, spool=tmp_path / "a-file") as client:
        run = client.open_run("run", NEVER)
        server.kill()
        run.record_batch(RECORD)
        with pytest.raises(UnavailableError, match="could not be saved"):
            run.close()
    assert columns(run.unsent) == columns(RECORD)


SAMPLER = """
import sys
from monitor_service import MonitorClient, RunConfig
run = MonitorClient(sys.argv[1]).open_run("run", RunConfig(center=0))
print("open", flush=True)
for line in sys.stdin:
    run.record(float(line))
"""


def start_sampler(address):
    sampler = subprocess.Popen(
        [sys.executable, "-c", SAMPLER, address], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    assert sampler.stdout.readline() == "open\n"
    return sampler


def test_a_sampler_that_forgets_to_close_loses_nothing(monitor, client):
    start_sampler(monitor.address).communicate("0.5\n1.5\n", timeout=60)
    assert stored(client, "run").omega.tolist() == [0.5, 1.5]


def test_a_sampler_killed_during_an_outage_loses_nothing(server, tmp_path):
    with start_sampler(server.address) as sampler:
        server.kill()
        print(0.5, file=sampler.stdin, flush=True)
        wait_for(lambda: list(tmp_path.glob("spool/*/*.csv")))
        sampler.kill()
    server.start()
    with MonitorClient(server.address) as client, client.open_run("run", client.get_run("run").config):
        assert stored(client, "run").omega.tolist() == [0.5]


def test_a_watch_goes_on_across_a_restart(server):
    with MonitorClient(server.address) as client:
        client.open_run("run", CONFIG).close()
        watch = client.watch_run("run")
        assert not next(watch).status.should_stop
        server.kill()
        server.start()
        client.cancel_run("run")
        assert [info.status.reason for info in watch] == ["cancelled"]


def test_an_absent_monitor_is_named():
    address = f"127.0.0.1:{free_port()}"
    with MonitorClient(address, patience=0.2) as client, pytest.raises(UnavailableError, match=address):
        client.open_run("run", CONFIG)


def test_a_proxy_setting_does_not_catch_loopback(monitor, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    with MonitorClient(monitor.address, patience=5) as client:
        assert list(client.list_runs()) == []
