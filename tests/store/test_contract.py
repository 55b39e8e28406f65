from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from monitor_service.store.contract import Append, Entry, StoredRun
from monitor_service.store.locations import open_store


@pytest.fixture
def store(store_place):
    with closing(open_store(store_place)) as opened:
        yield opened


def create(store, name, run_id=None, most=100):
    return store.create_run(StoredRun(run_id or f"id-{name}", name, "{}", "{}", 1.5), most)


def append(store, run_id, new):
    return store.append([Append(run_id, new)])[0]


def entry(number, start=0, end=0, payload=b"\x00data"):
    return Entry(number, "events", start, end, 1797745311.123456, payload)


def test_the_first_run_of_a_name_stands(store):
    first = create(store, "a", "one")
    assert create(store, "a", "two") == first == store.find_runs(["a"])[0] == StoredRun("one", "a", "{}", "{}", 1.5)


def test_the_limit_refuses_new_runs_only(store):
    create(store, "a", most=1)
    assert create(store, "b", most=1) is None
    assert create(store, "a", most=1).name == "a"


def test_names_are_text_and_are_listed_in_order(store):
    names = sorted(["b", "B", "a b", "ω", "'; DROP TABLE runs; --", "%s", "?", "_"])
    for name in reversed(names):
        create(store, name)
    assert [run.name for run in store.list_runs("", 100)] == names
    assert [run.name for run in store.list_runs(names[2], 2)] == names[3:5]


def test_one_of_many_racing_appends_wins(store):
    run = create(store, "a")
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: append(store, run.id, entry(0, payload=bytes([n]))), range(8)))
    assert won.count(True) == 1
    assert store.read_entries(run.id, 0) == [entry(0, payload=bytes([won.index(True)]))]
    assert store.find_runs(["a"])[0].entries == 1


def test_a_shared_commit_answers_for_each_entry(store):
    a, b, c = (create(store, name).id for name in "abc")
    entries = [(c, entry(0)), (a, entry(0, payload=b"first")), (b, entry(1)), (a, entry(0)), ("gone", entry(0))]
    assert store.append([Append(*each) for each in entries]) == [True, True, False, False, False]
    assert [store.read_entries(run, 0) for run in (a, b, c)] == [[entry(0, payload=b"first")], [], [entry(0)]]


def test_entries_are_found_by_event_index_and_read_in_bounded_pages(store):
    run = create(store, "a")
    for number, (start, end) in enumerate([(0, 10), (10, 10), (10, 25)]):
        append(store, run.id, entry(number, start, end, bytes(3 * 2**18)))
    assert [store.find_entry(run.id, index) for index in (0, 10, 11, 25, 26)] == [0, 0, 2, 2, None]
    assert [[e.number for e in store.read_entries(run.id, first)] for first in (0, 2, 3)] == [[0, 1], [2], []]


def test_the_first_decision_and_the_latest_summary_stand(store):
    run = create(store, "a")
    assert store.save_decision(run.id, b"first") == store.save_decision(run.id, b"second") == b"first"
    store.save_summary(run.id, b"late", 5, 2.5)
    store.save_summary(run.id, b"early", 4, 2.0)
    assert store.find_runs(["a"])[0] == run._replace(
        decision=b"first", summary=b"late", summary_entries=5, last_event_at=2.5
    )


def test_deleting_a_run_takes_its_log_and_no_other(store):
    gone, kept = create(store, "a"), create(store, "b")
    for run in (gone, kept):
        append(store, run.id, entry(0))
    store.delete_run(gone.id)
    assert (store.find_runs(["a"]), store.read_entries(gone.id, 0), append(store, gone.id, entry(0))) == ([], [], False)
    assert store.read_entries(kept.id, 0) == [entry(0)]


def test_an_entry_cannot_leave_a_hole_in_the_log(store):
    run = create(store, "a")
    assert [append(store, run.id, entry(number, 0, 7)) for number in (1, 0, 2)] == [False, True, False]
    assert store.find_runs(["a", "b"]) == [run._replace(entries=1, length=7, last_entry_at=entry(0).received_at)]


def test_a_sources_entries_are_found_by_its_own_index(store):
    run = create(store, "a")
    entries = [
        entry(n)._replace(source=source, source_end=end)
        for n, (source, end) in enumerate([("x", 5), ("", 3), ("x", 2**40)])
    ]
    for each in entries:
        append(store, run.id, each)
    places = [("x", 4), ("", 0), ("x", 5), ("", 3)]
    assert [store.find_source_entry(run.id, *place) for place in places] == [*entries, None]


def test_a_failed_transaction_leaves_nothing(store):
    with suppress(KeyboardInterrupt), store.transaction():
        create(store, "a")
        raise KeyboardInterrupt
    assert store.list_runs("", 10) == []
