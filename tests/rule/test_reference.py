"""Against R's mcmcse and a separate implementation of the rule, on seven public MCMC chains."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from monitor_service import ChainRule, EventBatch, RunConfig


def final_checkpoint(path, **settings):
    rule = ChainRule(RunConfig(**settings), scheduled=False)
    rule.push(EventBatch(np.loadtxt(path, skiprows=1)))
    return rule.evaluate().checkpoint


@pytest.mark.parametrize("number", range(7))
def test_batch_means_agree_with_mcmcse(reference, number):
    expected = json.loads((reference / "chains/expected.json").read_text())["chains"][number]
    path = reference / "chains" / expected["file"]
    point = final_checkpoint(path, center=expected["C"], discard_fraction=0)
    assert (point.batches, point.batch_size, point.window) == (expected["a"], expected["b"], expected["M"])
    assert_allclose(point.mean, expected["mean"], rtol=1e-9)
    assert_allclose(point.long_run_covariance, expected["covariance"], rtol=1e-9)
    assert_allclose(point.mess, expected["mess"], rtol=1e-9)
    same_window = final_checkpoint(
        path, center=expected["C"], burn_in=expected["L"] - expected["M"], scale_discard_fraction=0
    )
    assert_allclose(same_window.marginal_covariance, expected["sample_covariance"], rtol=1e-9)


@pytest.mark.parametrize("number", range(7))
def test_a_default_checkpoint_agrees_with_a_separate_implementation(reference, number):
    expected = json.loads((reference / "checkpoints.json").read_text())[number]
    point = final_checkpoint(reference / "chains" / expected["file"], center=expected["center"])
    for name, value in expected["checkpoint"].items():
        assert_allclose(getattr(point, name), value, rtol=1e-9, err_msg=name)
