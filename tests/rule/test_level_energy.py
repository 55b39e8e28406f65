"""Under noise, a measured energy may show a level record where the current cannot. And bare clicks are named."""

import numpy as np
import pytest

from monitor_service import ChainRule, EnsembleRule, EventBatch, GroupBatch, RunConfig
from sampler_adapters.driver import follow_advice

ORIGINS = {"hot": 0.0, "cold": -3.0}


def settled(seed, *, kept=0.5, hidden=0.0, **settings):
    """The energy nears -2 by the factor `kept` a step. Noise adds heat, and clicks that drown the current.

    Args:
        hidden: A current that only the hot start has, and that no energy shows.
    """

    def source(start):
        def sample(shots, depth, rng):
            curve = -2 + (ORIGINS[start] + 2) * kept ** np.arange(depth + 1)
            omega = rng.normal(np.diff(curve) - 2 + hidden * (start == "hot"), 6, (shots, depth))
            steps, energy = np.tile(np.arange(1, depth + 1), shots), rng.normal(curve[-1], 1, shots)
            return GroupBatch(omega.ravel(), step=steps, size=[depth] * shots, depth=depth, energy=energy)

        return sample

    usual = {"memory_tolerance": 0.2, "base_depth": 2, "max_steps": 40_000}
    rule = EnsembleRule(RunConfig(goal="steady", starts=list(ORIGINS.items()), **usual | settings))
    for batch in follow_advice({start: source(start) for start in ORIGINS}, rule, seed=seed):
        rule.add(batch)
    return rule.status


@pytest.mark.parametrize("seed", range(3))
def test_the_energy_ends_a_noisy_run_at_the_first_depth_that_is_enough(seed):
    # The gap is 3 / 2^t, and the limit 0.6.
    status = settled(seed)
    assert (status.reason, status.sufficient_depth, status.tested) == ("steady", 4, ("level_energy", "energy"))


def test_a_run_without_noise_is_judged_by_its_current():
    assert "level_energy" not in settled(0, noise_free=True).tested


def test_a_gap_just_beyond_the_limit_does_not_pass():
    assert all((settled(seed, kept=0.21**0.25).sufficient_depth or 8) > 4 for seed in range(6))


def test_a_current_that_clearly_differs_between_the_starts_holds_the_stop():
    assert settled(0, hidden=-4).reason != "steady"


@pytest.mark.parametrize("clicks", [(-2.0,), (-2.0, 2.0)])
@pytest.mark.parametrize("kind", ["chain", "ensemble"])
def test_a_record_with_one_splitting_is_told_to_use_steady(kind, clicks):
    rng, config = np.random.default_rng(0), RunConfig(kind=kind, beta=1, sigma_e=0.5)
    omega = rng.choice(clicks, 8000)
    if kind == "chain":
        status = ChainRule(config).push(EventBatch(omega))
    else:
        status = EnsembleRule(config).push(GroupBatch(omega, step=rng.integers(1, 65, 8000), size=[4] * 2000, depth=64))
    holding = [warning.message for warning in status.warnings if warning.holds_stop]
    assert holding
    assert all("use --goal steady" in message and "check the readout" not in message for message in holding)
