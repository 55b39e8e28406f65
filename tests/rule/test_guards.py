from itertools import islice

import numpy as np
import pytest
from scipy import stats

from monitor_service import ChainRule, RunConfig
from sampler_adapters.physics import Lindbladian, System, ising
from sampler_adapters.simulator import simulate_chain
from testbed.streams import CONFIG, NEVER, codes, gaussian, offline

ABOUT_ZERO = RunConfig(center=0)


def coarse(count, weights=(0.3, 0.4, 0.3), seed=0):
    return np.random.default_rng(seed).choice([-1.0, 0.0, 1.0], count, p=weights)


@pytest.mark.parametrize("value", [-0.5, 0.1, 1e9])
@pytest.mark.parametrize("guards", [True, False])
def test_a_constant_record_is_degenerate(value, guards):
    status = offline(CONFIG.replace(guards=guards), np.full(5000, value)).status
    assert (status.decision, status.reason, status.checkpoint.outer_radius) == ("continue", "degenerate", None)


@pytest.mark.parametrize(
    "settings", [{"calibrated_covariance": ((1, 3), (3, 15))}, {"rule": "box", "box_tolerances": (0.1, 0.1)}]
)
def test_a_constant_record_fools_no_rule(settings):
    config = CONFIG.replace(**settings)
    assert offline(config.replace(guards=False), np.full(5000, -0.5)).status.converged
    assert offline(config, np.full(5000, -0.5)).status.reason == "degenerate"


def held_back(config, omega):
    """The guarded status where the literal rule stops, once it is known that the guarded one never does."""
    fooled = offline(config.replace(guards=False), omega).status
    assert fooled.converged
    assert not offline(config, omega).status.should_stop
    return offline(config, omega[: fooled.checkpoint.events]).status


def test_a_stuck_readout_does_not_pass():
    omega = np.concatenate([gaussian(12_000), np.full(60_000, -0.5)])
    assert offline(CONFIG, omega).status.reason == "degenerate"
    # The literal rule is fooled for certain when Λ remembers the healthy start.
    status = held_back(CONFIG.replace(scale_discard_fraction=0), omega)
    assert "from index 12000" in next(w.message for w in status.warnings if w.code == "stuck_readout")


def test_a_stuck_readout_is_named_at_the_next_checkpoint():
    assert codes(offline(CONFIG, np.concatenate([gaussian(3000), np.full(50, 0.7)])).status) == {"stuck_readout"}


def test_a_stuck_stretch_holds_the_stop_until_it_leaves_the_window():
    omega = gaussian(120_000)
    omega[2000:12_000] = -0.5
    assert offline(CONFIG.replace(guards=False), omega).status.checkpoint.events < 50_000
    status = offline(CONFIG, omega).status
    assert status.converged
    assert 12_000 - (status.checkpoint.events - status.checkpoint.window) < 0.01 * status.checkpoint.window


def test_a_readout_that_sticks_again_and_again_is_caught():
    omega = np.concatenate([gaussian(8000), np.full(40_000, -0.5)])
    omega[9000::1000] = gaussian(39, 1)
    assert "stuck_readout" in codes(offline(NEVER, omega).status)


@pytest.mark.parametrize("cycle", [[1, -1, 2, -2], [0.5, -0.5], [*gaussian(150, mean=0), *-gaussian(150, mean=0)]])
@pytest.mark.parametrize("healthy", [0, 3000])
def test_a_cycle_does_not_pass(cycle, healthy):
    omega = np.concatenate([gaussian(healthy + 1, mean=0)[:healthy], np.resize(cycle, 60_000)])
    status = held_back(ABOUT_ZERO, omega)
    assert f"cycle of {len(cycle)} values" in next(w.message for w in status.warnings if w.code == "short_cycle")


def test_a_coarse_register_is_judged_in_one_dimension():
    omega = coarse(100_000)
    status = offline(ABOUT_ZERO, omega).status
    point = status.checkpoint
    assert (status.reason, codes(status), point.dimensions, point.floored) == (
        "converged",
        {"reduced_subspace"},
        1,
        False,
    )
    window = omega[point.events - point.window : point.events]
    error = stats.sem(window.reshape(point.batches, -1).mean(axis=1))
    reach = abs(window.mean()) + stats.t.ppf(0.975, point.batches - 1) * error
    assert point.outer_radius == pytest.approx(reach / omega[point.events // 2 : point.events].std(ddof=1), rel=1e-9)


def test_without_guards_a_coarse_register_rests_on_the_floor_and_says_so():
    status = offline(ABOUT_ZERO.replace(guards=False), coarse(100_000)).status
    assert (status.checkpoint.floored, codes(status)) == (True, {"eigenvalue_floor"})


@pytest.mark.parametrize("tolerance", [0.02, 1e9])
def test_a_displacement_without_variance_never_passes(tolerance):
    # The mean is on target, and the third moment is 2 with no variance to excuse it.
    omega = np.random.default_rng(0).choice([-1.0, 2.0], 50_000, p=[2 / 3, 1 / 3])
    status = offline(ABOUT_ZERO.replace(tolerance=tolerance), omega).status
    assert (status.reason, codes(status) - {"off_target"}) == ("degenerate", {"displaced_without_variance"})


def test_wild_values_do_not_carry_an_off_target_record_and_are_named():
    omega = gaussian(60_000, mean=-0.2)
    assert offline(CONFIG, omega).status.checkpoint.outer_radius > 0.28
    omega[[50_000, 50_010]] = 1e4, -3e4
    (warning,) = held_back(CONFIG, omega).warnings
    assert warning.code == "wild_values"
    assert "index 50000 (omega = 10000), index 50010 (omega = -30000)" in warning.message


@pytest.mark.parametrize(("share", "size"), [(0.005, 1e5), (0.05, 1e4), (0.002, 30)])
def test_a_steady_rate_of_glitches_does_not_carry_a_skewed_record(share, size):
    rng = np.random.default_rng(1)
    omega = np.where(rng.random(400_000) < share, rng.uniform(-size, size, 400_000), rng.gamma(4, 0.5, 400_000) - 2)
    assert codes(held_back(ABOUT_ZERO, omega)) == {"wild_values"}


def test_a_wild_value_holds_no_stop_where_it_cannot_swell_the_scale():
    omega = gaussian(400_000)
    omega[::20_000] = 12
    config = CONFIG.replace(calibrated_covariance=((1, 3), (3, 15)))
    assert offline(config, omega).status == offline(config.replace(guards=False), omega).status


def test_a_wild_value_is_forgiven_once_it_has_left_the_windows():
    omega = gaussian(200_000)
    omega[3000] = 1e6
    status = offline(CONFIG, omega).status
    assert (status.reason, status.warnings) == ("converged", ())


def test_a_rare_real_transition_stops_counting_as_wild():
    rng = np.random.default_rng(0)
    omega = rng.normal(0, 0.05, 300_000) + rng.choice([-1, 0, 1], 300_000, p=[0.002, 0.996, 0.002])
    assert offline(ABOUT_ZERO, omega).status.converged


def test_the_effective_size_of_an_anticorrelated_record_is_not_capped():
    point = offline(NEVER, gaussian(200_000, correlation=-0.5)).status.checkpoint
    # The two Hermite components have correlations -1/2 and -1/8, so mESS / M = sqrt(3 * 9/7).
    assert point.mess / point.window == pytest.approx(np.sqrt(27 / 7), rel=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("correlation", [0, 0.5, -0.3])
def test_a_healthy_run_stops_at_the_same_checkpoint_with_and_without_guards(seed, correlation):
    omega = gaussian(400_000, seed, correlation=correlation)
    status = offline(CONFIG, omega).status
    assert (status.reason, status.warnings) == ("converged", ())
    assert status == offline(CONFIG.replace(guards=False), omega).status


@pytest.mark.parametrize("seed", range(4))
def test_chance_repeats_in_a_lopsided_register_are_not_a_stuck_readout(seed):
    status = offline(ABOUT_ZERO, coarse(200_000, (0.05, 0.9, 0.05), seed)).status
    assert (status.reason, codes(status)) == ("converged", {"reduced_subspace"})


@pytest.mark.parametrize(("beta", "sigma_e"), [(5, 0.3), (2, 0.3), (1.5, 0.1)])
def test_the_rare_transitions_of_a_cold_system_are_not_wild(beta, sigma_e):
    chain = ising(4)
    lindbladian = Lindbladian(System(4 * chain.hamiltonian, chain.couplings, chain.labels), beta=beta, sigma_e=sigma_e)
    rule = ChainRule(RunConfig(**lindbladian.settings))
    batches = islice(simulate_chain(lindbladian, seed=0), 60)
    assert "wild_values" not in set().union(*(codes(rule.push(batch)) for batch in batches))


@pytest.mark.parametrize("glitch", [9, -1000])
def test_a_value_that_no_sampler_could_make_is_wild_in_a_cold_record_too(glitch):
    omega = np.random.default_rng(0).normal(-0.225, 0.3, 5000)
    omega[4000] = glitch
    assert "wild_values" in codes(offline(RunConfig(beta=5, sigma_e=0.3), omega).status)
