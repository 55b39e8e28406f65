"""Two servers on one PostgreSQL, with no routing at all."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from monitor_service import EmbeddedMonitor, MonitorClient, UnknownRunError
from testbed.calls import scrape
from testbed.processes import wait_for
from testbed.streams import CONFIG, ENSEMBLE, NEVER, columns, full_record, offline, shots, stored

RECORD = full_record(4000)
LOOSE = CONFIG.replace(tolerance=0.1)


@pytest.fixture
def replicas(postgres):
    url = postgres.new_database()
    with ExitStack() as stack:
        yield [stack.enter_context(EmbeddedMonitor(store=url, http="127.0.0.1:0")) for _ in range(2)]


@pytest.fixture
def clients(replicas):
    with ExitStack() as stack:
        yield [stack.enter_context(MonitorClient(replica.address)) for replica in replicas]


def add(client, batch, config=LOOSE, **options):
    with client.open_run("run", config, **options) as run:
        run.record_batch(batch)
    return run.status


def test_either_replica_answers_with_what_the_other_stored(clients):
    for number, start in enumerate(range(0, 4000, 500)):
        writer, reader = clients[number % 2], clients[1 - number % 2]
        status = add(writer, RECORD[start : start + 500])
        assert status == reader.get_run("run").status == offline(LOOSE, RECORD[: start + 500]).status
        assert list(reader.list_runs()) == list(writer.list_runs())
    assert list(reader.read_checkpoints("run")) == list(offline(LOOSE, RECORD).checkpoints)


def test_replicas_that_race_on_one_chain_store_it_once(clients):
    with ThreadPoolExecutor(4) as pool:
        statuses = list(pool.map(lambda client: add(client, RECORD, from_start=True, batch_events=37), clients * 2))
    assert statuses == [offline(LOOSE, RECORD).status] * 4
    assert columns(stored(clients[0], "run")) == columns(RECORD)


def test_replicas_that_race_on_one_ensemble_agree(clients):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: add(clients[n % 2], shots(400, seed=n), ENSEMBLE, batch_events=100), range(4)))
    held = stored(clients[0], "run")
    assert len(held) == 1600
    assert [client.get_run("run").status for client in clients] == [offline(ENSEMBLE, held).status] * 2


def test_a_watch_sees_what_the_other_replica_stores(clients):
    add(clients[0], RECORD[:10], NEVER)
    watch = clients[1].watch_run("run")
    assert next(watch).status.events == 10
    add(clients[0], RECORD[10:20], NEVER)
    assert next(watch).status.events == 20
    clients[0].cancel_run("run")
    assert [info.status.reason for info in watch] == ["cancelled"]


def test_a_deletion_reaches_the_other_replicas_answers_watches_and_metrics(replicas, clients):
    add(clients[1], RECORD[:10])
    watch = clients[1].watch_run("run")
    next(watch)
    clients[0].delete_run("run")
    with pytest.raises(UnknownRunError):
        next(watch)
    wait_for(lambda: ("events_total", "run") not in scrape(replicas[1].http_address))
    add(clients[0], RECORD[:5], NEVER)
    assert add(clients[1], RECORD[5:7], NEVER).events == 7
