"""Shared commits, and long work that takes turns."""

import asyncio
import gc
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from monitor_service import EmbeddedMonitor, UnavailableError
from monitor_service.server import scheduling
from monitor_service.server.housekeeping import Housekeeping
from monitor_service.server.registry import Watchers
from monitor_service.server.served_run import ServedRun
from monitor_service.server.server_settings import Bounds
from monitor_service.store.locations import open_store
from testbed.direct import Direct
from testbed.streams import ENSEMBLE, NEVER, TWO_STARTS, full_record, offline, shots, two_start_shots

RECORD = full_record(500)
NAMES = [f"run-{number}" for number in range(10)]


def push_together(store, append):
    """Returns each push's status or error. `append` stands in for the store's."""
    store.append = append
    server = Direct(store)
    runs = [server.open(name, NEVER) for name in NAMES]
    for run in runs:
        run.next_index("")

    async def push():
        return await asyncio.gather(*(each.run.push(0, RECORD) for each in runs), return_exceptions=True)

    return server.wait(push())


def test_pushes_that_wait_share_a_commit_and_none_is_answered_before_it(store_place):
    with closing(open_store(store_place)) as store:
        sizes, append = [], store.append

        def counted(appends):
            sizes.append(len(appends))
            return append(appends)

        assert push_together(store, counted) == [offline(NEVER, RECORD).status] * 10
        assert (sizes, {run.length for run in store.find_runs(NAMES)}) == ([1, 9], {500})


@pytest.mark.parametrize("fault", ["refused", "deleted", "outcome unknown"])
def test_one_runs_trouble_fails_no_other_in_its_commit(store_place, fault):
    with closing(open_store(store_place)) as store:
        append = store.append

        def troubled(appends):
            victims = [run.id for run in store.find_runs(["run-4"]) if run.id in {each.run_id for each in appends}]
            if victims and fault == "refused":
                raise UnavailableError("no room for that one")
            if victims and fault == "deleted":
                store.delete_run(victims[0])
            added = append(appends)
            if len(appends) > 1 and fault == "outcome unknown":
                raise UnavailableError("the connection broke")
            return added

        outcomes = push_together(store, troubled)
        failed = [name for name, each in zip(NAMES, outcomes, strict=True) if each != offline(NEVER, RECORD).status]
        assert failed == ([] if fault == "outcome unknown" else ["run-4"])
        assert {run.entries for run in store.find_runs(NAMES) if run.name not in failed} == {1}


def test_new_work_does_not_wait_for_a_round_of_the_old_and_the_old_is_not_starved(monkeypatch):
    monkeypatch.setattr(scheduling, "_SLICE_SECONDS", 0)
    order, later, slicer = [], [], scheduling.Slicer()

    def short(name):
        order.append(name)
        return
        yield

    def long(name):
        for step in range(4):
            order.append(name)
            if (name, step) == ("a", 2):
                later.extend(slicer.submit(short(each)) for each in "xyz")
            yield

    gate = threading.Event()
    slicer.submit(gate.wait(30) for _ in range(1))
    futures = [slicer.submit(long(name)) for name in "abcd"]
    gate.set()
    for future in futures:
        future.result(30)
    slicer.close()
    at = order.index("x")
    assert (order[at - 1], order[at : at + 5 : 2]) == ("a", list("xyz"))


@pytest.fixture
def endless_replay(tmp_path, monkeypatch):
    """A store whose one run takes for ever to replay, and a flag that is set once that has begun."""
    with closing(open_store(place := str(tmp_path / "runs.db"))) as store:
        Direct(store).open("run", NEVER).push(0, RECORD)
    begun = threading.Event()

    def endless(*_):
        begun.set()
        while True:
            time.sleep(0.001)
            yield

    monkeypatch.setattr(ServedRun, "_replaying", endless)
    return place, begun


def test_a_shutdown_does_not_wait_for_a_replay(endless_replay):
    place, begun = endless_replay
    monitor = EmbeddedMonitor(store=place)
    assert begun.wait(30)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(monitor.close).result(30)
    with closing(open_store(place)) as store:
        assert store.find_runs(["run"])[0].summary is None


def test_housekeeping_keeps_a_run_that_is_still_loading(endless_replay):
    place, begun = endless_replay

    async def tidy_during_the_replay(server, store):
        run = await server.registry.get("run")
        server.workers.start(run.describe())
        await server.workers.do(lambda: begun.wait(30))
        await Housekeeping(store, server.registry, Watchers(), server.workers, Bounds(idle_seconds=0))._tidy()
        found = server.registry.runs(), run.loaded, server.registry.resident_events()
        await server.workers.close()
        return found == ([run], True, len(RECORD))

    with closing(open_store(place)) as store:
        server = Direct(store)
        assert server.wait(tidy_during_the_replay(server, store))


@pytest.mark.parametrize(
    ("config", "record"),
    [(NEVER.replace(rate="metropolis"), RECORD), (ENSEMBLE, shots(200)), (TWO_STARTS, two_start_shots(50))],
)
def test_an_unloaded_rule_is_freed_without_the_garbage_collector(tmp_path, config, record):
    with closing(open_store(str(tmp_path / "runs.db"))) as store:
        run = Direct(store).open("run", config)
        gc.disable()
        try:
            run.push(0, record)
            run.describe_in_detail()
            rule = weakref.ref(run._rule)
            run.unload()
            assert rule() is None
        finally:
            gc.enable()


def test_a_refusal_whose_caller_has_gone_is_not_logged_as_a_crash(tmp_path, caplog):
    def refuse(_):
        time.sleep(0.05)
        raise UnavailableError("the disk is full")

    async def give_up(run):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run.push(0, RECORD), 0.01)
        await run.next_index("")

    with closing(open_store(str(tmp_path / "runs.db"))) as store:
        store.append = refuse
        server = Direct(store)
        server.wait(give_up(server.open("run", NEVER).run))
    gc.collect()
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
