from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from monitor_service import ChainRule, EventBatch, InvalidInputError, RunConfig
from testbed.streams import CONFIG, NEVER, full_record, gaussian, offline
from tests.rule import literal

seeds = st.integers(0, 2**32)
rules = st.sampled_from(
    [
        {"tolerance": 0.1},
        {"tolerance": 0.001},
        {"rule": "volume", "tolerance": 0.12},
        {"rule": "box", "box_tolerances": (0.08, 0.3)},
        {"tolerance": 0.1, "calibrated_covariance": ((1, 3), (3, 15))},
    ]
)
configs = st.builds(
    lambda rule, **settings: CONFIG.replace(**rule, **settings),
    rules,
    alpha=st.sampled_from([0.05, 0.01, 0.3]),
    burn_in=st.sampled_from([0, 1, 137]),
    discard_fraction=st.sampled_from([0, 0.2, 0.63, 0.95]),
    scale_discard_fraction=st.sampled_from([0, 0.1, 0.5, 0.9]),
    min_scale_events=st.sampled_from([10, 200]),
    min_batches=st.sampled_from([5, 10]),
    min_batch_size=st.sampled_from([1, 10]),
    check_every=st.sampled_from([50, 77, 256]),
    check_growth=st.sampled_from([0, 0.001, 0.2]),
    check_every_steps=st.sampled_from([None, 1000, 7919]),
    max_events=st.sampled_from([None, None, 1500, 1733]),
    max_steps=st.sampled_from([None, None, 63_352, 70_000]),
)


def assert_same(point, expected):
    for name, value in expected.items():
        assert_allclose(getattr(point, name), value, rtol=1e-9, atol=1e-12, err_msg=name)


@given(configs, seeds, st.sampled_from([0, 0.7, -0.4]), st.sampled_from([-0.5, -0.2]))
def test_the_incremental_rule_equals_the_literal_one(config, seed, correlation, mean):
    config = config.replace(guards=False)
    record = full_record(2100, seed, correlation=correlation, mean=mean)
    expected, reason = literal.run(record.omega, record.step, config)
    rule = offline(config, record)
    assert rule.status.reason == reason
    assert len(rule.checkpoints) == len(expected)
    for point, values in zip(rule.checkpoints, expected, strict=True):
        assert_same(point, values)


def test_it_stays_exact_over_a_million_events():
    omega = gaussian(1_100_000, correlation=0.5, mean=-0.4)
    for point in offline(NEVER, omega).checkpoints[::-900]:
        assert_same(point, literal.checkpoint(omega[: point.events], NEVER))


def test_the_smallest_windows_work():
    config = NEVER.replace(min_batches=3, min_batch_size=1, discard_fraction=0, check_every=1)
    config = config.replace(calibrated_covariance=((1, 3), (3, 15)))
    omega = gaussian(70)
    points = offline(config, omega).checkpoints
    assert [point.events for point in points] == list(range(9, 71))
    for point in points:
        assert_same(point, literal.checkpoint(omega[: point.events], config))


@given(configs, seeds, st.lists(st.integers(0, 3000), max_size=40), st.booleans(), st.booleans())
def test_any_split_into_batches_gives_the_same_status(config, seed, cuts, faulty, tied):
    record = full_record(3000, seed)
    omega, step = record.omega.copy(), record.step // 500 * 500 if tied else record.step
    if faulty:
        omega[900:1100], omega[1500] = 0.25, 40
    record = EventBatch(omega, record.label, step, steps_done=int(step[-1]) + 5000)
    whole, pieces = offline(config, record), ChainRule(config)
    for start, end in pairwise([0, *sorted(cuts), 3000]):
        pieces.push(record[start:end])
        if 0 < end < 3000 and end % 2:
            pieces.push(EventBatch(steps_done=max(0, int(step[end]) - 1)))
    assert pieces.status == whole.status
    assert list(pieces.checkpoints) == list(whole.checkpoints)


@given(seeds, st.sampled_from([1e-30, 1e-6, 1, 1e6, 1e30, -1]), st.floats(-1000, 1000))
def test_scaling_and_shifting_omega_with_the_center_leaves_the_radius(seed, factor, shift):
    omega = gaussian(3000, seed, mean=-0.45)
    plain = offline(NEVER, omega).status
    moved = offline(RunConfig(center=factor * (shift - 0.5), tolerance=1e-9), factor * (omega + shift)).status
    for name in ("outer_radius", "distance", "mess", "marginal_condition"):
        assert getattr(moved.checkpoint, name) == pytest.approx(getattr(plain.checkpoint, name), rel=1e-9)


@pytest.mark.parametrize("index", [0, 1000, 2078])
def test_an_event_outside_the_windows_changes_no_bit(index):
    # At 10,000 events the batches cover the last 7,921, so index 2078 is the last one outside.
    omega = gaussian(10_000)
    clean = offline(NEVER, omega).status
    omega[index] = 1e30
    assert offline(NEVER, omega).status == clean


def test_an_event_outside_the_scale_window_leaves_the_scale():
    omega = gaussian(10_000)
    clean = offline(NEVER, omega).status.checkpoint
    omega[4999] = 1e30
    assert offline(NEVER, omega).status.checkpoint.marginal_covariance == clean.marginal_covariance


def test_the_default_cadence_is_the_papers_up_to_100000_events():
    events = [point.events for point in offline(NEVER, gaussian(100_400)).checkpoints]
    assert events == [*range(400, 100_001, 50), 100_100, 100_200, 100_300, 100_400]


def test_the_first_stop_is_final_and_later_events_are_counted():
    rule = offline(CONFIG.replace(tolerance=0.1), gaussian(5000))
    stopped = rule.status
    assert stopped.converged
    rule.push(EventBatch(gaussian(5000, mean=3)))
    assert rule.cancel() == replace(stopped, events=10_000)


def test_a_step_budget_ends_a_run_with_no_events():
    rule = ChainRule(CONFIG.replace(max_steps=1000))
    assert not rule.push(EventBatch(steps_done=999)).should_stop
    assert rule.push(EventBatch(steps_done=1000)).reason == "budget_exhausted"


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (EventBatch([0.1], [0], [19]), "step at index 2 goes back from 20 to 19"),
        (EventBatch([0.1], [0], [30]), "step at index 2 goes back to 30, but 30 steps were reported done"),
        (EventBatch([0.1], [0]), "step at index 2 is missing"),
        (EventBatch([0.1], step=[40]), "label at index 2 is missing"),
        (EventBatch([0.1, 0.2], [1, 2], [40, 50]), "label at index 3 is 2, but the configuration declares 2 labels"),
    ],
)
def test_a_batch_that_cannot_follow_is_refused_whole(batch, message):
    rule = offline(CONFIG.replace(labels=("X", "Z")), EventBatch([0.3, 0.4], [0, 1], [10, 20], steps_done=30))
    before = rule.status
    with pytest.raises(InvalidInputError, match=message):
        rule.push(batch)
    assert rule.status == before


def test_a_step_budget_needs_steps():
    with pytest.raises(InvalidInputError, match="max_steps and check_every_steps need every step"):
        offline(CONFIG.replace(max_steps=10), [0.1])


@pytest.mark.parametrize("size", [1e-200, 1e-52, 1, 1e40])
@pytest.mark.parametrize(
    "calibrated", [None, ((1, 0), (0, 1e-308)), ((1e-300, 0), (0, 1e-300)), ((1e300, 0), (0, 1e300))]
)
def test_extreme_magnitudes_give_finite_numbers_or_none(size, calibrated):
    omega = np.random.default_rng(0).uniform(-size, size, 2000)
    omega[:900] *= 1e-60
    for point in offline(RunConfig(center=0, calibrated_covariance=calibrated), omega).checkpoints:
        assert all(value is None or np.isfinite(value).all() for value in vars(point).values())
