"""The spool belongs to one process at a time, grows with the data, and keeps what may yet be accepted."""

import asyncio
import shutil
import signal
import threading
from contextlib import suppress

import pytest

from monitor_service import (
    AsyncMonitorClient,
    EmbeddedMonitor,
    InvalidInputError,
    MonitorClient,
    RunBusyError,
    UnavailableError,
)
from monitor_service.client.sender import Outbox
from monitor_service.client.spool import Spool, spool_of
from monitor_service.server import holds
from testbed.processes import free_port, wait_for
from testbed.streams import ENSEMBLE, NEVER, columns, full_record, shots, stored

RECORD = full_record(300)


def open_offline(client, name, config=NEVER):
    """As if the monitor had come up just after `open_run` looked for it."""
    call = client._connection.call

    def fail_once(*arguments):
        client._connection.call = call
        raise UnavailableError("not up yet")

    client._connection.call = fail_once
    return client.open_run(name, config, offline=True)


def leave_waiting(address, name, batch):
    """What an offline sampler leaves behind if it never reaches its monitor."""

    def fail(*arguments):
        raise UnavailableError("away")

    with suppress(UnavailableError), MonitorClient(address, patience=0.01) as client:
        client._connection.call = fail
        client.open_run(name, NEVER, offline=True).record_batch(batch)


def is_sending(name):
    return f"gibbs-sender-{name}" in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("earlier", [0, 4])
def test_a_close_that_gives_up_on_a_dead_samplers_hold_leaves_no_sender(
    monitor, client, tmp_path, monkeypatch, earlier
):
    monkeypatch.setattr(holds, "SILENCE_SECONDS", 60)
    with MonitorClient(monitor.address) as dead:
        dead.open_run("held", NEVER)._sender._stopped.set()
        wait_for(lambda: not is_sending("held"))
        if earlier:
            leave_waiting(monitor.address, "held", RECORD[:earlier])
        with MonitorClient(monitor.address, patience=0.5) as impatient:
            run = open_offline(impatient, "held")
            run.record_batch(RECORD[earlier:6])
            with pytest.raises(UnavailableError, match="are saved in"):
                run.close()
            assert not is_sending("held")
            monkeypatch.setattr(holds, "SILENCE_SECONDS", 0.1)
            assert client.send_unsent() == {"held": 6}
    assert columns(stored(client, "held")) == columns(RECORD[:6])
    assert not list(tmp_path.glob("spool/*"))


def test_a_close_ends_a_push_that_hangs_and_then_leaves_the_spool_alone(server, tmp_path):
    with MonitorClient(server.address, patience=0.3) as client:
        run = client.open_run("hung", NEVER)
        server.process.send_signal(signal.SIGSTOP)
        run.record_batch(RECORD)
        with pytest.raises(UnavailableError):
            run.close()
        assert not is_sending("hung")
        server.process.send_signal(signal.SIGCONT)
    with MonitorClient(server.address) as client:
        assert client.send_unsent() == {"hung": len(RECORD)}


def test_a_close_that_follows_a_cancelled_one_still_waits_for_the_events(server):
    async def main():
        client = AsyncMonitorClient(server.address)
        run = await client.open_run("cancelled", NEVER)
        server.process.send_signal(signal.SIGSTOP)
        await run.record_batch(RECORD)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run.close(), 0.1)
        asyncio.get_running_loop().call_later(0.2, server.process.send_signal, signal.SIGCONT)
        await client.close()
        return run.unsent, is_sending("cancelled")

    assert asyncio.run(main()) == (None, False)


def test_events_for_a_chain_that_is_busy_wait_until_it_is_free(monitor, client, caplog):
    with client.open_run("run", NEVER) as holder:
        holder.record_batch(RECORD[:100])
        run = open_offline(client, "run")
        with suppress(RunBusyError):
            run.record_batch(RECORD[100:])
        with pytest.raises(RunBusyError, match="sent when the run is next opened"):
            run.close()
        assert (client.send_unsent(), "another sampler is feeding" in caplog.text) == ({}, True)
    assert client.send_unsent() == {"run": 200}
    assert columns(stored(client, "run")) == columns(RECORD)


def test_events_are_not_set_aside_for_the_fault_of_another_spool(monitor, client, tmp_path):
    with client.open_run("run", NEVER) as first:
        unreadable = spool_of(tmp_path / "spool", first.info, "").save(0, RECORD[:1])
    unreadable.write_text("# gibbs-monitor unsent events, format 99\n")
    leave_waiting(monitor.address, "run", RECORD[:100])
    run = open_offline(client, "run")
    with suppress(InvalidInputError):
        run.record_batch(RECORD[100:])
    with pytest.raises(InvalidInputError, match="upgrade, or move it"):
        run.close()
    shutil.rmtree(unreadable.parent)
    assert client.send_unsent() == {"run": 300}
    assert columns(stored(client, "run")) == columns(RECORD)


def test_events_that_do_not_fit_some_other_monitor_stay_for_their_own(monitor, client):
    leave_waiting(monitor.address, "run", RECORD)
    with EmbeddedMonitor() as other, MonitorClient(other.address) as elsewhere:
        elsewhere.open_run("run", ENSEMBLE).close()
        assert elsewhere.send_unsent() == {}
    assert client.send_unsent() == {"run": 300}


def trickle(outbox, record):
    """Save after each event or group, as happens to a slow sampler."""
    for index in range(len(record)):
        outbox.add(record[index : index + 1])
        outbox.save()


@pytest.mark.parametrize(("config", "record"), [(NEVER, RECORD), (ENSEMBLE, shots(100))])
def test_files_grow_with_the_data_and_not_with_the_saves(client, tmp_path, config, record):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(UnavailableError), MonitorClient(address, patience=0.01) as away:
        trickle(away.open_run("run", config, offline=True)._outbox, record)
    assert len(list(tmp_path.glob("spool/*/*.csv"))) <= 10
    assert client.send_unsent() == {"run": len(record.omega)}
    assert columns(stored(client, "run")) == columns(record)


def test_step_reports_alone_add_no_files_and_no_batch_outgrows_its_limit(tmp_path):
    spool = Spool(tmp_path / "folder", "run", "")
    outbox = Outbox(0, 20, spool)
    trickle(outbox, RECORD[:100])
    before, last_step = len(list(spool.folder.iterdir())), int(RECORD.step[99])
    for steps in range(1, 51):
        outbox.add(last_step + steps)
        outbox.save()
    batches = [batch for _, _, batch in spool.saved(NEVER)]
    assert len(batches) <= before + 1
    assert (max(map(len, batches)) <= 20, batches[-1].steps_done) == (True, last_step + 50)


def test_a_crash_at_any_point_of_a_merge_loses_and_repeats_nothing(client, tmp_path, monkeypatch):
    """The folder is copied before each write and each removal, with a torn draft, and every copy is sent."""
    spool, crashes, durable = Spool(tmp_path / "live", "run", ""), [], 0
    spool.folder.mkdir()

    def crash_before(method):
        def call(*arguments):
            crashes.append((shutil.copytree(spool.folder, tmp_path / f"crash-{len(crashes)}"), durable))
            return method(*arguments)

        return call

    monkeypatch.setattr(spool, "save", crash_before(spool.save))
    monkeypatch.setattr(spool, "remove", crash_before(spool.remove))
    outbox = Outbox(0, 10_000, spool)
    for durable in range(10):
        trickle(outbox, RECORD[durable : durable + 1])
    assert len(crashes) > 15
    for folder, saved in crashes[1:]:
        (folder / ".000000000001-0000002-0000000000000000.csv.0.part").write_text("# gibbs-mon")
        with client.open_run(folder.name, NEVER) as run:
            for path in folder.glob("*.csv"):
                path.write_text(path.read_text().replace("# run run", f"# run {folder.name}"))
        shutil.copytree(folder, spool_of(tmp_path / "spool", run.info, "").folder)
        sent = client.send_unsent()[folder.name]
        assert sent in (saved, saved + 1)
        assert columns(stored(client, folder.name)) == columns(RECORD[:sent])


def test_a_reader_meets_no_gap_while_a_live_sampler_merges_its_files(tmp_path):
    spool = Spool(tmp_path / "live", "run", "")
    outbox = Outbox(0, 10_000, spool)
    trickle(outbox, RECORD[:20])
    reader = spool.saved(NEVER)
    end = len(next(reader)[2])
    trickle(outbox, RECORD[20:100])
    for _, first_index, batch in reader:
        assert first_index == end
        end += len(batch)
    assert end == 100


CUT_OFF = """
import os
from monitor_service import *
run = MonitorClient(sys.argv[1]).open_run("run", RunConfig(center=0), flush_interval=60)
os.kill(int(sys.argv[2]), 9)
for index in range(30):
    run.record(index / 7, index % 3, index + 1)
    run._outbox.save()
os._exit(0)
"""


def test_a_spool_of_many_files_that_the_release_wrote_is_sent_whole(any_release, server, tmp_path):
    any_release.run(CUT_OFF, server.address, server.process.pid)
    assert len(list(tmp_path.glob("spool/*/*.csv"))) == 30
    server.kill()
    server.start()
    with MonitorClient(server.address) as client:
        assert client.send_unsent() == {"run": 30}
        assert columns(stored(client, "run")) == [[n / 7 for n in range(30)], [0, 1, 2] * 10, list(range(1, 31))]
