"""A rule's work comes in short steps, whatever the size of its record. `benchmarks.longest_step` times them."""

import numpy as np
import pytest

from monitor_service import ChainRule, EnsembleRule, EventBatch, GroupBatch, InvalidInputError, RunConfig
from monitor_service.rule.moments import Record
from monitor_service.rule.readings.means import summed_by
from monitor_service.rule.readings.thermometer import Thermometer
from monitor_service.rule.relaxation.tail import TailFitter

EVENTS = 300_000
SETTINGS = {"beta": 1, "sigma_e": 1, "rate": "metropolis", "consecutive_passes": 10**6}


def most_in_a_step(rule, batch, spent):
    """The greatest sum that one step of a push, and of a status in detail, adds to the list `spent`."""

    def serving():
        yield from rule.adding(batch)
        yield from rule.detailing((yield from rule.reporting()))
        yield

    sums = []
    for _ in serving():
        sums.append(sum(spent))
        spent.clear()
    return max(sums)


def spy(monkeypatch, owner, method, size):
    spent, original = [], getattr(owner, method)

    def noting(self, *arguments):
        spent.append(size(*arguments))
        return original(self, *arguments)

    monkeypatch.setattr(owner, method, noting)
    return spent


@pytest.mark.parametrize("goal", ["balance", "temperature"])
def test_no_step_reads_much_of_a_chain(monkeypatch, goal):
    rng = np.random.default_rng(0)
    omega = rng.normal(-0.5, 1, EVENTS)
    omega[-5000] = 1e4
    rule = ChainRule(RunConfig(**SETTINGS, goal=goal, check_every=EVENTS))
    read = spy(monkeypatch, Record, "column", lambda start, end: end - start)
    assert 0 < most_in_a_step(rule, EventBatch(omega, rng.integers(6, size=EVENTS)), read) < EVENTS / 4
    assert "wild_values" in [warning.code for warning in rule.status.warnings]


@pytest.mark.parametrize(
    ("owner", "method", "size", "most"), [(Thermometer, "scores", len, 4096), (TailFitter, "_designs", lambda *_: 1, 1)]
)
def test_an_ensemble_is_scored_and_fitted_a_little_at_a_time(monkeypatch, owner, method, size, most):
    rng, shots = np.random.default_rng(0), 4000
    step = rng.integers(1, 257, 20 * shots)
    heat = np.repeat([-1, 1], 10 * shots) * np.exp(-step / 20)
    start = np.repeat(["hot", "cold"], shots // 2)
    batch = GroupBatch(rng.normal(heat - 0.5), step=step, size=[20] * shots, depth=256, start=start)
    rule = EnsembleRule(RunConfig(**SETTINGS, goal="temperature", starts="hot,cold", base_depth=256, check_every=shots))
    assert 0 < most_in_a_step(rule, batch, spy(monkeypatch, owner, method, size)) <= most


@pytest.mark.parametrize("count", [0, 50, 5000])
def test_few_rows_and_many_are_added_in_order(count):
    rng, expected = np.random.default_rng(count), np.zeros((7, 9))
    places, rows = rng.integers(7, size=count), rng.normal(size=(count, 9))
    for place, row in zip(places, rows, strict=True):
        expected[place] += row
    np.testing.assert_array_equal(summed_by(places, 7, rows), expected, strict=True)


GROUPS = GroupBatch(
    [0.1, 0.2, 0.3],
    [1, 0, 2],
    [1, 2, 1],
    size=[2, 0, 1, 0],
    depth=2,
    start=["", "hot", "", ""],
    energy=[np.nan, np.nan, 1, np.nan],
    weight=[1, 2, 3],
    observables={"mz": [1, 2, 3, 4]},
    pair=[1, 0, 0, 0],
)


@pytest.mark.parametrize("first", range(5))
@pytest.mark.parametrize("end", range(5))
def test_unchecked_slices_and_joins_are_what_the_checks_would_make(first, end):
    for part in (GROUPS[first:end], GroupBatch.join([GROUPS[first:end], GROUPS[3:]])):
        assert repr(part) == repr(GroupBatch(**part.columns, observables=part.observables))
        assert not any(column.flags.writeable for column in (*part.columns.values(), *part.observables.values()))
    assert repr(GroupBatch.join([GROUPS[:first], GROUPS[first:]])) == repr(GROUPS)


def test_what_would_make_an_invalid_batch_is_refused():
    with pytest.raises(InvalidInputError, match="consecutive"):
        GROUPS[1::2]
    with pytest.raises(InvalidInputError, match="True or False"):
        GROUPS.where(np.array([0, 1, 1, 0]))
    with pytest.raises(InvalidInputError, match="ragged"):
        GroupBatch.join([GROUPS, GROUPS.replace(label=None)])
