"""Starts that share their schedules, and noise that drifts between jobs."""

import pickle
from itertools import cycle, pairwise

import numpy as np
import pytest

from monitor_service import EnsembleRule, GroupBatch, InvalidInputError, RunConfig
from monitor_service.model.position import start_numbers
from monitor_service.rule import ensemble
from monitor_service.rule.goals.comparisons import SameBetweenStarts
from monitor_service.rule.readings import METERS, drift
from monitor_service.rule.readings.meter import Window
from monitor_service.rule.readings.pairs import pair_places
from monitor_service.rule.readings.sums import ReadingSums
from monitor_service.rule.work import finish
from sampler_adapters.driver import follow_advice
from testbed.held import SETTINGS, flowing_shots, thermal_shots
from testbed.rounds import currents_of
from testbed.spins import Spins

SPINS = Spins(4, 100)
MEMBERS = [("hot", 8), ("cold", 8), ("hot", 4), ("cold", 4)]
WINDOWS = [Window(1, 0, 1), Window(2, 1, 2), Window(4, 2, 4), Window(8, 4, 8)]


def pairs(count, members=MEMBERS, seed=0):
    return SPINS.paired().sample(members, count, np.random.default_rng(seed))


def survey_of(*blocks, config=None):
    config = config or SPINS.config()
    sums = ReadingSums(config, [meter for kind in METERS for meter in kind.for_run(config, [])])
    for block in blocks:
        starts = start_numbers(block, config)
        finish(sums.adding(block, starts, pair_places(block, starts), WINDOWS))
    return sums.survey(30)


def part(record, start, depth):
    return record.where((record.start == start) & (record.depth == depth))


def error_of(values):
    return values.std(ddof=1) / np.sqrt(len(values))


def codes(status):
    return [warning.code for warning in status.warnings]


def test_gaps_and_pooled_readings_have_the_errors_of_the_pairs_own_differences_and_means():
    record = pairs(3000)
    survey, (hot, cold, short_hot, _) = survey_of(record), (part(record, *member) for member in MEMBERS)
    hot_flow, cold_flow = currents_of(hot), currents_of(cold)
    gaps = (hot_flow - cold_flow)[:, 4:].mean(axis=1)
    assert survey["current"].gaps().error[0, 3] == pytest.approx(error_of(gaps), rel=0.01)
    assert error_of(gaps) < error_of(hot_flow[:, 4:].mean(axis=1)) / 2

    # Each start's error has a floor, 1.5 times the range of the values over their number.
    floor = 1.5 * np.ptp(record.energy) / 3000
    expected = np.hypot(error_of(hot.energy - cold.energy), np.sqrt(2) * floor)
    assert survey["energy"].gaps().error[0, 3] == pytest.approx(expected)
    pooled, own = survey["energy"].pooled(3), survey["energy"].at(0, 3)
    assert (pooled.high - pooled.low) / (own.high - own.low) > 0.9

    change = hot_flow[:, 6:].mean(axis=1) - currents_of(short_hot)[:, 2:].mean(axis=1)
    value, error, _ = survey["current"].own_changes(3).at(0)
    assert (value, error) == pytest.approx((abs(change.mean()), error_of(change)), rel=0.01)


def test_a_record_that_is_paired_only_in_part_has_the_covariance_of_that_part():
    rng = np.random.default_rng(1)
    alone, paired = SPINS.alone()["hot"](50_000, 8, rng), pairs(500, MEMBERS[:2])
    survey = survey_of(alone, paired)
    hot, cold = (
        currents_of(each) for each in (GroupBatch.join([alone, part(paired, "hot", 8)]), part(paired, "cold", 8))
    )
    # What each independent unit adds to the gap, by step.
    shares = (hot - hot.mean(axis=0)) / 1000
    shares[500:] -= (cold - cold.mean(axis=0)) / 500
    assert survey["current"].gaps().error[0, 3] == pytest.approx(np.linalg.norm(shares[:, 4:].mean(axis=1)), rel=0.01)

    (first, second), between = survey.curves.means((0, 1), 12)
    covariance = first.covariance + second.covariance - between - between.T
    heats = np.add.reduceat(shares, [0, 1, 2, 3, 4, 6], axis=1)
    expected = heats.T @ heats
    assert covariance[::2, ::2] == pytest.approx(expected, abs=0.01 * expected.max())


def test_labels_take_a_pair_as_one_unit():
    groups = thermal_shots(200, 8, 1.0, np.random.default_rng(0), tries=5)
    groups = groups.replace(label=np.arange(len(groups.omega)) % 2)
    config = SPINS.config(**SETTINGS, goal="temperature")
    twice = GroupBatch.paired([groups.replace(start="hot"), groups.replace(start="cold")])
    once, paired = (survey_of(each, config=config).labels[3].scores for each in (groups.replace(start="hot"), twice))
    assert paired.error == pytest.approx(once.error)


def test_a_few_pairs_cannot_rule_out_a_rare_schedule_that_keeps_the_starts_apart():
    def gap_passes(count):
        record = pairs(count, MEMBERS[:2])
        energy = survey_of(record.replace(energy=np.full(len(record), -2.0)))["energy"]
        return (energy.margins(energy.gaps()) < energy.limit)[0, 3]

    # With 60 pairs, one record in 20 lacks a schedule that comes once in 20.
    assert not gap_passes(60)
    assert gap_passes(120)


def test_a_schedules_noise_does_not_excuse_a_gap_between_the_starts():
    record, rng = pairs(400, MEMBERS[:2]), np.random.default_rng(0)
    # The limit is 0.2. A deviation of 10 for each shot would make a gap of 0.3 negligible.
    energy = rng.normal(-2, 1, 400).repeat(2) + np.tile([0.3, 0], 400)
    gap = SameBetweenStarts(survey_of(record.replace(energy=energy))["energy"], "energy")
    assert (gap.passes[3], gap.is_nonzero[0, 3]) == (False, True)


def test_the_status_is_the_same_wherever_a_pair_is_cut(monkeypatch):
    monkeypatch.setattr(ensemble, "_BLOCK", 150)
    record = GroupBatch.join([pairs(20), SPINS.alone()["cold"](300, 8, np.random.default_rng(1)), pairs(25, seed=2)])
    whole, cut = EnsembleRule(SPINS.config()), EnsembleRule(SPINS.config())
    for first, end in pairwise([*range(0, len(record), 3), len(record)]):
        cut.add(record[first:end])
    assert whole.push(record) == cut.status
    assert cut.status.rungs[-1].readings[0].energy is not None


def test_memory_does_not_grow_even_if_every_group_has_one_pair_number():
    def held(count):
        rule = EnsembleRule(SPINS.config(memory_tolerance=1e-3, check_growth=1))
        rule.add(pairs(count).replace(pair=1))
        rule.evaluate()
        return len(rule._waiting[0]), len(pickle.dumps(rule._readings))

    few, many = held(100), held(1000)
    assert few[0] == many[0] == 4
    assert many[1] < 1.01 * few[1]


def test_pairs_are_no_copies_but_a_job_that_is_sent_twice_is():
    record, config = pairs(600, MEMBERS[:2]), SPINS.config(memory_tolerance=1e-3, check_growth=1)
    assert "repeated_groups" not in codes(EnsembleRule(config).push(record))
    assert "repeated_groups" in codes(EnsembleRule(config).push(GroupBatch.join([record[:200]] * 6)))


def test_pairs_that_differ_only_in_their_weights_are_no_copies():
    """One fixed splitting, corrected for misreading, gives every group the same event in every round."""
    clicks = np.random.default_rng(0).binomial(100, 0.1, (2, 300 * 8)) - 1.5
    events = {"omega": np.full(300 * 8, -2.0), "step": np.tile(np.arange(1, 9), 300), "size": [8] * 300}
    record = GroupBatch.paired(
        [
            GroupBatch(**events, depth=8, shots=100, start=start, weight=weight)
            for start, weight in zip(("hot", "cold"), clicks, strict=True)
        ]
    )
    config = RunConfig(kind="ensemble", goal="steady", center=0, starts=["hot", "cold"], base_depth=8)
    assert "repeated_groups" not in codes(EnsembleRule(config).push(record))
    assert "repeated_groups" in codes(EnsembleRule(config).push(GroupBatch.join([record[:200]] * 3)))


def test_pairs_reach_a_verdict_in_far_fewer_shots_and_still_find_a_trap():
    paired, alone = (SPINS.settle(0, is_paired=each) for each in (True, False))
    assert paired.reason == alone.reason == "steady"
    assert paired.shots < alone.shots / 2
    assert Spins(4, 100, frozen=2).settle(0, is_paired=True).reason == "trapped"


def test_a_budget_that_ends_inside_a_pair_is_spent_exactly():
    rule = EnsembleRule(SPINS.config(max_shots=3300))
    for groups in follow_advice(SPINS.paired(), rule, seed=0):
        rule.add(groups)
    assert (rule.status.reason, rule.status.shots) == ("budget_exhausted", 3300)


def test_batches_of_different_lengths_are_not_paired():
    with pytest.raises(InvalidInputError, match=r"as many groups each, and these have \[4, 8\]"):
        GroupBatch.paired([pairs(1), pairs(2)])


def after_jobs(offsets):
    """At each depth the starts take turns, in jobs whose energies are off by these amounts. The limit is 0.5."""
    rng, rule = np.random.default_rng(0), EnsembleRule(Spins(10).config(check_every=50 * len(offsets)))
    for depth in (4, 8, 16):
        for offset, (start, first) in zip(offsets, cycle([("hot", -5.0), ("cold", 5.0)])):
            groups = flowing_shots(50, np.append(first, np.zeros(depth - 1)), 0.1, rng)
            rule.add(groups.replace(start=start, energy=rng.normal(offset - 5, 0.5, 50)))
    return rule.status


def test_a_gap_that_drift_can_explain_is_warned_of_and_is_no_trap(monkeypatch):
    offsets = [1.5, -1.0, 0.0, 0.2, 1.2, -0.8, 0.3, -0.2] * 3
    status = after_jobs(offsets)
    assert (status.reason, codes(status)) == ("collecting", ["noise_drifts"])
    stretches = np.repeat(offsets[::2], 50)[: 9 * 64].reshape(9, 64).mean(axis=1)
    assert status.warnings[0].values["scatter"] == pytest.approx(stretches.std(ddof=1), rel=0.4)
    monkeypatch.setattr(drift, "_FALSE_ALARM", 0)
    assert after_jobs(offsets).reason == "trapped"


def test_a_trap_that_is_wider_than_the_drift_is_still_found():
    status = after_jobs([2.4, -2.0, 1.6, -2.0] * 3)
    assert status.reason == "trapped"
    assert "noise_drifts" in codes(status)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.normal(size=shape),
        lambda rng, shape: rng.lognormal(0, 2, shape),
        lambda rng, shape: rng.random(shape) < 0.02,
        lambda rng, shape: rng.normal(size=shape) * np.where(np.arange(shape[0]) < 20, 10, 1)[:, None],
    ],
    ids=["normal", "skewed", "rare", "unequal shots"],
)
def test_stretches_that_differ_by_chance_stay_within_the_tail_of_chi_squared(draw):
    stretches = drift.Stretches(5000)
    stretches.add(draw(np.random.default_rng(0), (250, 5000)).astype(float))
    statistic, degrees, *_ = stretches.scatter
    assert degrees.max() == 14
    assert (statistic > 29.14).mean() < 0.01  # The 99th percentile.
