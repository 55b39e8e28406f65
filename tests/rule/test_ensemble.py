import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor_service import EnsembleRule, EventBatch, GroupBatch, InvalidInputError
from testbed.streams import ENSEMBLE, codes, offline, shots
from tests.rule import literal

seeds = st.integers(0, 2**32)
ENDLESS = ENSEMBLE.replace(tolerance=1e-3, time_uniform=False)


def relaxing(step):
    return -0.5 + np.exp(-step / 6)


def final(config, batch):
    rule = EnsembleRule(config, scheduled=False)
    rule.push(batch)
    return rule.evaluate()


def with_omega(batch, omega):
    return GroupBatch(omega, batch.label, batch.step, size=batch.size, depth=batch.depth)


@settings(max_examples=25)
@given(seeds, st.sampled_from([1, 25, 64, 100]), st.sampled_from([0.02, 0.3]))
def test_every_rung_equals_a_literal_calculation(seed, base, rate):
    config = ENDLESS.replace(base_depth=base, min_scale_events=20, min_batches=5, guards=False)
    batch = shots(300, np.random.default_rng(seed).choice([7, 50, 64, 100], 300), seed, mean=relaxing, rate=rate)
    tops = [top for k in range(-8, 8) if 1 <= (top := base * 2.0**k) <= 100]
    rule = offline(config, batch)
    for found, top in zip(rule.evaluate().rungs, tops, strict=True):
        if (expected := literal.rung(batch, top, config)) is None:
            assert found.outer_radius is None
            continue
        assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, rel=1e-9, abs=1e-12)


@given(seeds, st.lists(st.integers(0, 1500), max_size=12), st.sampled_from([None, 777]), st.sampled_from([0.02, 0.1]))
def test_any_split_into_batches_gives_the_same_status(seed, cuts, max_shots, tolerance):
    config = ENSEMBLE.replace(max_shots=max_shots, tolerance=tolerance, check_growth=0.3, rate="metropolis")
    batch = shots(1500, np.repeat([16, 64], 750), seed, mean=relaxing)
    whole, pieces = offline(config, batch), EnsembleRule(config)
    for start, end in pairwise([0, *sorted(cuts), 1500]):
        pieces.push(batch[start:end])
    assert pieces.with_detail(pieces.status) == whole.with_detail(whole.status)
    assert list(pieces.checkpoints) == list(whole.checkpoints)


def test_blocks_between_sparse_checkpoints_do_not_depend_on_the_split_either():
    config, batch = ENDLESS.replace(check_every=9000), shots(9000, rate=0.9)
    pieces = EnsembleRule(config)
    for start in range(0, 9000, 701):
        pieces.push(batch[start : start + 701])
    assert pieces.status == offline(config, batch).status


def test_memory_does_not_grow_with_the_groups():
    small, large = (len(pickle.dumps(offline(ENDLESS.replace(max_shots=n), shots(n, 8)))) for n in (5000, 200_000))
    assert large < 1.25 * small


def test_it_stops_at_the_shallowest_rung_that_passes():
    status = final(ENSEMBLE, shots(20_000, mean=relaxing))
    assert [(rung.depth, rung.passed) for rung in status.rungs[-3:]] == [(16, False), (32, True), (64, True)]
    assert (status.reason, status.sufficient_depth, status.checkpoint.step, status.advice) == (
        "converged",
        32,
        32,
        None,
    )


def test_a_shallow_pass_does_not_count_when_a_deeper_rung_is_off_target():
    status = final(ENSEMBLE, shots(20_000, mean=lambda step: -0.5 + 0.5 * (step > 32)))
    assert status.rungs[-2].passed
    assert (status.decision, status.sufficient_depth) == ("continue", None)


@pytest.mark.parametrize(("count", "depth", "advice"), [(3000, 8, ("deeper", 16)), (150, 64, ("more_shots", 64))])
def test_advice(count, depth, advice):
    status = offline(ENSEMBLE, shots(count, depth, mean=relaxing)).status
    assert (status.advice, status.advised_depth) == advice


def test_a_rung_that_has_just_begun_needs_shots_before_more_depth():
    rule = offline(ENSEMBLE, shots(3000, 8, mean=relaxing))
    status = rule.push(shots(160, 16, seed=1, mean=relaxing))
    assert (status.advice, status.advised_depth) == ("more_shots", 16)


def test_a_floor_is_named_and_ends_the_advice():
    batch = shots(400, 256, mean=lambda step: -0.8, rate=0.5)
    status = offline(ENSEMBLE, batch).status
    assert (status.decision, status.advice, codes(status)) == ("continue", None, {"floor", "off_target"})
    assert not status.forecast.on_course
    assert status.warnings[-1].values["implied_beta"] == pytest.approx(1.6, abs=0.05)
    assert offline(ENSEMBLE.replace(stop_off_target=True), batch).status.reason == "off_target"


def test_shots_too_shallow_to_relax_are_no_floor():
    status = offline(ENSEMBLE, shots(30_000, 16, mean=lambda step: -0.8)).status
    assert (status.advice, status.warnings) == ("deeper", ())


def test_budgets():
    batch = shots(3000, 8, mean=relaxing)
    assert offline(ENDLESS.replace(max_shots=1234), batch).status.checkpoint.groups == 1234
    assert offline(ENDLESS.replace(max_steps=8 * 999), batch).status.checkpoint.groups == 999
    assert offline(ENSEMBLE.replace(base_depth=8, max_depth=15), batch).status.reason == "budget_exhausted"


def test_shots_that_share_a_schedule_count_as_one_group():
    alone = shots(400)
    copies = GroupBatch(alone.omega.repeat(50), step=alone.step.repeat(50), size=50 * alone.size, depth=64, shots=50)
    first, second = (final(ENDLESS, batch).checkpoint for batch in (alone, copies))
    assert second.outer_radius == pytest.approx(first.outer_radius, rel=1e-3)


@pytest.mark.parametrize("job", [4, 200, 1500])
def test_a_job_repeated_by_a_reused_seed_does_not_pass(job):
    # The job is exactly balanced, and far too small to show it.
    config, half = ENSEMBLE.replace(tolerance=0.02), shots(job, seed=job)
    batch = GroupBatch.join([half, with_omega(half, -1 - half.omega)] * (15_000 // job))
    assert offline(config.replace(guards=False), batch).status.converged
    status = offline(config, batch).status
    assert (status.decision, "repeated_groups" in codes(status)) == ("continue", True)


def test_a_readout_that_sticks_does_not_pass():
    config, batch = ENSEMBLE.replace(tolerance=0.02, calibrated_covariance=((1, 3), (3, 15))), shots(30_000)
    batch = with_omega(batch, np.where(np.arange(len(batch.omega)) < 5000, batch.omega, -0.5))
    assert offline(config.replace(guards=False), batch).status.converged
    status = offline(config, batch).status
    assert (status.decision, "stuck_readout" in codes(status)) == ("continue", True)


def test_a_constant_ensemble_is_degenerate():
    batch = shots(500)
    assert offline(ENSEMBLE, with_omega(batch, np.full(len(batch.omega), 0.3))).status.reason == "degenerate"


def test_wild_values_do_not_carry_a_rung():
    batch = shots(5000, mean=lambda step: -0.2)
    omega = batch.omega.copy()
    omega[np.flatnonzero(batch.step > 32)[[0, 9]]] = 1e4, -3e4
    assert offline(ENSEMBLE.replace(guards=False), with_omega(batch, omega)).status.converged
    status = offline(ENSEMBLE, with_omega(batch, omega)).status
    assert (status.decision, codes(status)) == ("continue", {"wild_values"})
    assert "group 0 (omega = 10000)" in status.warnings[0].message


def test_a_coarse_register_is_no_copy_and_no_stuck_readout():
    batch = shots(30_000, 16)
    omega = np.random.default_rng(0).choice([-1.5, -0.5, 0.5], len(batch.omega), p=[0.1, 0.8, 0.1])
    status = offline(ENSEMBLE.replace(tolerance=0.03), with_omega(batch, omega)).status
    assert (status.reason, codes(status)) == ("converged", {"reduced_subspace"})


def test_one_huge_group_is_not_many_groups():
    rng, size = np.random.default_rng(0), np.array([20_000] + [5] * 39)
    omega = rng.normal(size=size.sum()) + np.concatenate([[-0.5], rng.normal(-0.35, 0.15, 39)]).repeat(size)
    status = final(ENSEMBLE, GroupBatch(omega, step=[1] * len(omega), size=size, depth=1, shots=size))
    assert (status.decision, status.rungs[0].outer_radius) == ("continue", None)


def test_a_deeper_rung_with_many_events_in_few_groups_holds_a_shallow_pass():
    rng = np.random.default_rng(0)
    deep = GroupBatch(rng.normal(1.5, 1, 14_500), step=[2] * 14_500, size=[500] * 29, depth=2, shots=1000)
    shallow = GroupBatch(rng.normal(-0.5, 1, 20_000), step=[1] * 20_000, size=[1] * 20_000, depth=1)
    status = final(ENSEMBLE, GroupBatch.join([deep, shallow]))
    assert (status.rungs[0].passed, status.decision) == (True, "continue")


def test_a_first_event_that_the_start_fixes_is_no_stuck_readout():
    batch = shots(3000)
    omega = batch.omega.copy()
    omega[(batch.size.cumsum() - batch.size)[batch.size > 0]] = -0.5
    assert offline(ENSEMBLE, with_omega(batch, omega)).status.converged


@pytest.mark.parametrize("values", [[-1.5, 0.5], [-1.5, -0.5, 0.5]])
def test_single_steps_on_a_coarse_register_are_no_copies(values):
    batch = shots(100_000, 1, rate=1)
    status = final(ENSEMBLE, with_omega(batch, np.random.default_rng(0).choice(values, 100_000)))
    assert (status.reason, codes(status)) == ("converged", {"reduced_subspace"})


def test_a_flipped_sign_is_named_on_short_shots():
    status = offline(ENSEMBLE, shots(3000, mean=lambda step: 0.5)).status
    assert "the sign of omega is flipped" in status.warnings[0].message


def test_an_ensemble_with_no_events_is_not_asked_for_more():
    status = offline(ENSEMBLE, GroupBatch(size=[0] * 20_000, depth=64)).status
    assert (status.advice, codes(status)) == (None, {"no_events"})


def test_another_sources_deep_shots_do_not_lift_the_advice_over_the_budget():
    assert offline(ENSEMBLE.replace(max_depth=64), shots(10, 4096)).status.advised_depth == 64


GOOD = {"omega": [0.1, 0.2, 0.3], "step": [1, 2, 3], "size": [1, 0, 2], "depth": 8}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": [0.1, 0.2, np.nan]}, "omega of event 1 in group 12 is NaN"),
        ({"step": [1, 9, 3]}, "step of event 0 in group 12 is 9; steps run from 1 to the group's depth, 8"),
        ({"step": [0, 2, 3]}, "in group 10 is 0"),
        ({"step": None}, "step has 0 values"),
        ({"size": [1, 1, 2]}, "the sizes add up to 4"),
        ({"depth": [8, 8]}, "depth has 2 values and size has 3"),
        ({"depth": 0}, "depth at index 10 is 0"),
        ({"shots": [1, 0, 1]}, "shots at index 11 is 0"),
    ],
)
def test_a_bad_batch_names_the_group(changes, message):
    with pytest.raises(InvalidInputError, match=message):
        GroupBatch(**GOOD | changes, first_index=10)


def test_single_events_are_refused():
    with pytest.raises(InvalidInputError, match="takes whole groups"):
        EnsembleRule(ENSEMBLE).push(EventBatch([0.1]))
