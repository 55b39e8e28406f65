import pytest

from monitor_service import InvalidInputError
from sampler_adapters.one_ancilla import flip_events, flip_group


def test_only_flips_are_kept_and_a_fall_keeps_the_sign_of_omega():
    events = flip_events(
        [0.7, 0.2, 1.5, -0.4, -0.9], [0, 1, 2, 3, 4], [1, 0, 0, 1, 1], [0, 0, 1, 1, 0], steps_before=10
    )
    assert events.omega.tolist() == [0.7, -1.5, -0.9]
    assert (events.label.tolist(), events.step.tolist(), events.steps_done) == ([0, 2, 4], [11, 13, 15], 15)


def test_rounds_with_no_flip_still_count_as_steps():
    events = flip_events([0.7, 0.2], None, [1, 0], [1, 0])
    assert (len(events), events.steps_done) == (0, 2)


def test_shots_that_share_a_schedule_are_one_group():
    group = flip_group([0.5, 2.0], [3, 1], [1, 0], [[0, 0], [1, 0], [0, 1]])
    assert (group.omega.tolist(), group.label.tolist(), group.step.tolist()) == ([0.5, 0.5, -2], [3, 3, 1], [1, 1, 2])
    assert (group.size.tolist(), group.shots.tolist(), group.depth.tolist()) == ([3], [3], [2])


def test_the_first_bit_may_be_measured_in_each_shot():
    assert flip_group([0.5], None, [[1], [0]], [[0], [1]]).omega.tolist() == [0.5, -0.5]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (([1.0, 2.0], None, [0, 1], [1]), "one value for each round"),
        (([1.0], None, [0], [-1]), "after must hold only"),
        (([1.0], None, ["1"], [0]), "before must hold only"),
        (([float("nan")], None, [0], [1]), "omega"),
        (([1.0], [0, 1], [0], [1]), "label"),
        (([1.0], None, [0], [[1], [0]]), "one bit for each round"),
    ],
)
def test_bad_columns_are_refused_by_name(columns, cause):
    with pytest.raises(InvalidInputError, match=cause):
        flip_events(*columns)
