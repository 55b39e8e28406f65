import numpy as np
import pytest

from monitor_service import EventBatch, GroupBatch, InvalidInputError, RunConfig
from monitor_service.model.batches import in_parts
from testbed.streams import CONFIG


@pytest.mark.parametrize(
    ("settings", "center"),
    [
        ({"beta": 1.5, "sigma_e": 2}, -3),
        ({"beta": 1.5, "sigma_e": 0}, 0),
        ({"beta": 1, "envelope_width": 2}, -1 / 32),
        ({"center": 7}, 7),
    ],
)
def test_the_target_comes_in_three_forms(settings, center):
    assert RunConfig(**settings).target_center == center


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tolerance": -0.1}, "tolerance: input should be greater than 0"),
        ({"tolerance": float("nan")}, "tolerance: input should be a finite number"),
        ({"alpha": 1}, "alpha"),
        ({"discard_fraction": 1}, "discard_fraction"),
        ({"tolerence": 0.1}, "tolerence is not a setting"),
        ({"sigma_e": None}, "give the target as .*; got beta$"),
        ({"center": 0}, "got beta and sigma_e and center"),
        ({"sigma_e": 1e30}, "the center, -5e.59, is beyond"),
        ({"rule": "box"}, "box_tolerances"),
        ({"calibrated_covariance": ((1, 2), (2, 1))}, "not positive definite"),
        ({"calibrated_covariance": ((1, 1), (1, 1))}, "not positive definite"),
        ({"calibrated_covariance": ((-1, 0), (0, -1))}, "not positive definite"),
        ({"calibrated_covariance": ((1, 0.5), (0.1, 1))}, "not symmetric"),
        ({"burn_in": 100, "max_events": 100}, "max_events must exceed burn_in"),
        ({"labels": ["X", "X"]}, "twice"),
        ({"time_uniform": True, "discard_fraction": 0.2}, "fixed start"),
        ({"base_depth": 8}, "does not apply to kind='chain'"),
        ({"kind": "ensemble", "burn_in": 5}, "does not apply to kind='ensemble'"),
        ({"kind": "ensemble", "base_depth": 8, "max_depth": 4}, "max_depth is less"),
        ({"rate": "gaussian"}, "rate_width"),
        ({"rate": "custom"}, "needs no_exchange_variance"),
    ],
)
def test_a_bad_configuration_names_its_fault(changes, message):
    with pytest.raises(InvalidInputError, match=message):
        CONFIG.replace(**changes)


def test_a_configuration_takes_numpy_values():
    config = CONFIG.replace(calibrated_covariance=np.array([[1, 3], [3, 15.0]]), burn_in=np.int64(5))
    assert (config.calibrated_covariance, config.burn_in) == (((1, 3), (3, 15)), 5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"omega": [[1, 2]]}, "one column"),
        ({"omega": [1j]}, "real numbers"),
        ({"omega": ["1"]}, "real numbers"),
        ({"omega": [1, 2], "label": [0, 0.5]}, "label at index 1 is 0.5"),
        ({"omega": [1, 2], "label": [0, 2**31]}, "label at index 1"),
        ({"omega": [1, 2], "step": [0, np.nan]}, "step at index 1 is nan"),
        ({"omega": [1], "step": [9], "steps_done": 8}, "steps_done is 8, before"),
    ],
)
def test_a_bad_batch_names_its_fault(columns, message):
    with pytest.raises(InvalidInputError, match=message):
        EventBatch(**columns)


def test_a_batch_does_not_follow_later_changes_to_the_callers_array():
    omega = np.zeros(3)
    batch = EventBatch(omega)
    omega[0] = 1
    assert batch.omega.tolist() == [0, 0, 0]


def test_a_batch_is_cut_into_parts_without_copying_more_than_each_part(monkeypatch):
    batch = GroupBatch(np.arange(3000.0), step=np.ones(3000), size=[3] * 1000, depth=1)
    copied, build = [], GroupBatch._of_valid
    monkeypatch.setattr(GroupBatch, "_of_valid", lambda _, c, o: copied.append(len(c["omega"])) or build(c, o))
    parts = list(in_parts(batch, 100))
    assert [start for start, _ in parts] == list(range(0, 1000, 33))
    assert np.concatenate([part.omega for _, part in parts]).tolist() == batch.omega.tolist()
    assert sum(copied) == 3000
