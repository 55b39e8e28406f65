"""A large batch of a chain is applied during its commit, and none of its effect may show unless that succeeds."""

from contextlib import closing

import pytest

from monitor_service import ChainRule, ContradictionError, UnavailableError
from monitor_service.server.served_run import ServedRun
from monitor_service.store.locations import open_store
from testbed.direct import Direct
from testbed.processes import wait_for
from testbed.streams import CONFIG, NEVER, full_record, offline

RECORD = full_record(9000)
LOOSE = CONFIG.replace(tolerance=0.08)


@pytest.fixture
def store(tmp_path):
    with closing(open_store(str(tmp_path / "runs.db"))) as store:
        yield store


@pytest.fixture
def replays(monkeypatch):
    begun, start_afresh = [], ServedRun._start_afresh
    monkeypatch.setattr(ServedRun, "_start_afresh", lambda run: begun.append(run) or start_afresh(run))
    return begun


def test_a_stop_that_is_found_during_the_commit_is_not_shown_or_stored_until_after_it(store, monkeypatch):
    found, seen, reporting, append = [], [], ChainRule.reporting, store.append

    def noting(rule):
        found.append(status := (yield from reporting(rule)))
        return status

    def slow(appends):
        wait_for(lambda: any(status.should_stop for status in found))
        seen.append((run.info.status, run.entries, store.find_runs(["run"])[0].decision))
        return append(appends)

    monkeypatch.setattr(store, "append", slow)
    run = Direct(store).open("run", LOOSE)
    before, expected = run.describe().status, offline(LOOSE, RECORD).status
    monkeypatch.setattr(ChainRule, "reporting", noting)
    assert run.push(0, RECORD) == expected
    assert seen == [(before, 0, None)]


@pytest.mark.parametrize("commits", [False, True])
def test_an_outage_costs_one_replay_and_leaves_no_trace_of_a_refused_batch(store, monkeypatch, replays, commits):
    failures, append = [], store.append

    def failing(appends):
        if not failures:
            return append(appends)
        if commits and len(failures) == 1:
            append(appends)
        raise failures.pop()

    monkeypatch.setattr(store, "append", failing)
    run = Direct(store).open("run", NEVER)
    run.push(0, RECORD[:3000])
    replays.clear()
    failures += [UnavailableError("the disk is full")] * 3
    for batch in (RECORD[6000:], RECORD[6000:], RECORD[3000:6000]):
        with pytest.raises(UnavailableError):
            run.push(3000, batch)
        assert run.describe().status == offline(NEVER, RECORD[:3000]).status
    assert run.push(3000, RECORD[3000:]) == offline(NEVER, RECORD).status
    assert len(replays) == 1


def test_the_loser_of_a_race_goes_by_the_log_and_not_by_what_it_had_applied(store):
    winner, loser = (Direct(store).open("run", NEVER) for _ in range(2))
    assert loser.next_index("") == 0
    winner.push(0, RECORD[:3000])
    with pytest.raises(ContradictionError):
        loser.push(0, RECORD[3000:6000])
    assert loser.describe().status == offline(NEVER, RECORD[:3000]).status
    assert loser.push(0, RECORD) == offline(NEVER, RECORD).status
