"""The screen and the remade history, beside a rule that makes every checkpoint as it comes."""

import math
import tracemalloc

import numpy as np
import pytest

from monitor_service import ChainRule, EventBatch, RunConfig
from monitor_service.rule.chain import places, screen
from monitor_service.rule.history import thin
from testbed.streams import NEVER, full_record

EVENTS = 6000


def frozen(rng):
    """What the Metropolis rate accepts at β = σ_E = 1 when no energy is exchanged."""
    omega = rng.normal(size=3 * EVENTS)
    return omega[rng.random(len(omega)) < np.exp(-np.maximum(omega + 0.5, 0))][:EVENTS]


RECORDS = {
    "healthy": lambda rng: rng.normal(-0.5, 1.2, EVENTS),
    "at the edge of the tolerance": lambda rng: rng.normal(-0.4, 1.2, EVENTS),
    "off target": lambda rng: rng.normal(0.0, 1.2, EVENTS),
    "wandering": lambda rng: rng.normal(-0.5, 1.2, EVENTS) + 0.6 * np.sin(np.arange(EVENTS) / 300),
    "cooling": lambda rng: rng.normal(-0.5, 1.2, EVENTS) - 3 * np.exp(-np.arange(EVENTS) / 150),
    "frozen": frozen,
    "thawing": lambda rng: np.concatenate([frozen(rng)[:4500], rng.normal(-0.5, 1.3, 1500)]),
    "two values": lambda rng: rng.choice([-1.5, 0.5], EVENTS),
    "wild": lambda rng: np.where(rng.random(EVENTS) < 1e-3, 1e7, rng.normal(-0.5, 1, EVENTS)),
    "far and narrow": lambda rng: 1e9 + 1e-6 * rng.normal(size=EVENTS),
}


def random_config(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    settings = {
        "tolerance": pick(1e-9, 0.03, 0.07, 0.1, 0.15),
        "check_every": pick(7, 20),
        "rate": pick(None, "metropolis"),
        "consecutive_passes": pick(1, 2, 30),
        "stop_off_target": pick(False, True),
        "burn_in": pick(0, 100),
    }
    windows = pick({}, {"time_uniform": True}, {"discard_fraction": 0.6}, {"calibrated_covariance": ((1, 3), (3, 15))})
    return RunConfig(beta=1, sigma_e=1, **settings, **windows)


def follow(config, record, cuts):
    rule = ChainRule(config)
    return [rule.push(EventBatch(part)) for part in np.split(record, cuts)], rule


@pytest.mark.parametrize("name", RECORDS)
def test_no_status_differs_by_a_bit(name, monkeypatch):
    rng = np.random.default_rng(list(RECORDS).index(name))
    for _ in range(8):
        case = random_config(rng), RECORDS[name](rng), np.sort(rng.integers(EVENTS, size=4))
        made, judge = [], ChainRule._judging
        with monkeypatch.context() as patch:
            patch.setattr(screen, "_FEWEST", math.inf)
            patch.setattr(ChainRule, "_judging", lambda *a, made=made, judge=judge: made.append(a[1]) or judge(*a))
            expected, _ = follow(*case)
        statuses, rule = follow(*case)
        assert statuses == expected, case[0]
        assert list(rule.checkpoints) == made
        assert thin(rule.checkpoints) == thin(made)


@pytest.mark.parametrize("asks_at", [0, 1000, 3000, 4000])
def test_a_chart_has_the_same_points_whenever_it_is_asked_for(monkeypatch, asks_at):
    monkeypatch.setattr(places, "_CHEAP_TO_REMAKE", 2000)
    record, rule = full_record(4000), ChainRule(NEVER.replace(check_every=20))
    rule.push(record[:asks_at])
    early = thin(rule.checkpoints)
    rule.push(record[asks_at:])
    expected = thin(list(rule.checkpoints))
    assert (early, thin(rule.checkpoints)) == (expected[: len(early)], expected)


@pytest.mark.parametrize(
    ("kinds", "stops_off_target", "made"),
    [
        ("0000", False, "...x"),
        ("00110", False, ".x.xx"),
        ("0oo0", False, "...x"),
        ("0oo0", True, "xxxx"),
        ("?o?0", False, "xxxx"),
        ("00oo", False, ".xxx"),
    ],
)
def test_only_a_checkpoint_whose_effect_a_later_one_repeats_is_skipped(kinds, stops_off_target, made):
    """A digit is an idle checkpoint with that effect on the exchange guard, o is outside, and ? may pass."""
    effects = np.array([int(kind) if kind.isdigit() else -1 for kind in kinds])
    config, is_outside = NEVER.replace(stop_off_target=stops_off_target), np.array(list(kinds)) == "o"
    assert screen._needed(config, effects >= 0, is_outside, effects) == [mark == "x" for mark in made]


def test_an_exchange_that_is_ruled_out_only_in_the_middle_of_a_batch_is_remembered(monkeypatch):
    """About one of these records in six ends otherwise if the screen ignores that guard."""
    config = RunConfig(center=0, no_exchange_variance=1.0, tolerance=0.02, check_every=40)
    widths = 3**0.5 * np.where(np.arange(4000) < 2500, 1, 1.04)
    records = np.random.default_rng(0).uniform(-widths, widths, (60, 4000))
    screened = [ChainRule(config).push(EventBatch(record)) for record in records]
    monkeypatch.setattr(screen, "_FEWEST", math.inf)
    assert screened == [ChainRule(config).push(EventBatch(record)) for record in records]


def test_most_checkpoints_of_a_healthy_record_are_skipped(monkeypatch):
    made, judge = [], ChainRule._judging
    monkeypatch.setattr(ChainRule, "_judging", lambda *arguments: made.append(1) or judge(*arguments))
    rule = ChainRule(NEVER.replace(tolerance=0.01, check_every=1, check_growth=0))
    rule.push(full_record(20_000))
    assert 0 < len(made) < len(rule.checkpoints) / 10


def test_a_history_is_read_by_index_and_by_slice_across_its_blocks():
    rule = ChainRule(NEVER.replace(check_every=1, check_growth=0))
    rule.push(record := full_record(1700))
    history, points = rule.checkpoints, list(rule.checkpoints)
    assert [point.step for point in points] == record.step[-len(points) :].tolist()
    assert (history[-1], history[511], history[512], history[::-400]) == (
        *(points[i] for i in (-1, 511, 512)),
        points[::-400],
    )
    assert [history.count_before(points[i]) for i in (0, 512, 1200)] == [0, 512, 1200]
    with pytest.raises(IndexError):
        history[len(points)]


def test_checking_at_every_event_adds_under_four_bytes_to_each():
    def held(config):
        tracemalloc.start()
        rule = ChainRule(config)
        rule.push(record)
        size, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return size

    record, config = full_record(20_000), NEVER.replace(tolerance=0.01, time_uniform=True)
    assert held(config.replace(check_every=1, check_growth=0)) - held(config) < 4 * len(record)
