from functools import partial

import numpy as np
import pytest

from examples.classical_ising import ClassicalIsing
from monitor_service import GroupBatch, RunConfig
from sampler_adapters import Simulator
from sampler_adapters.physics import mixed_field_ising, xxz
from testbed.calibrated import run_ensemble
from testbed.held import SETTINGS, flowing_shots, thermal_shots
from testbed.systems import TRAPPED, all_pairs, lattice, settle, simulator


def codes(status):
    return {warning.code for warning in status.warnings}


def follow(sample, **settings):
    config = RunConfig(**{"base_depth": 4, "starts": "hot,cold"} | settings)
    return run_ensemble({name: partial(sample, name) for name in config.start_names}, config, seed=0)


@pytest.mark.parametrize("goal", ["temperature", "steady", "balance"])
@pytest.mark.parametrize("name", ["Magnetisation conserved, 4 qubits", "The same, by its ledger"])
def test_every_goal_exposes_a_trap(name, goal):
    status = settle(TRAPPED[name](), 0, goal=goal, starts="hot,cold", tolerance=0.05, max_steps=10**9)
    assert (status.reason, status.met_goal, status.sufficient_depth) == ("trapped", False, None)
    energies = {reading.start: reading.energy for reading in status.rungs[-1].readings}
    # The energies of `Relaxation` at the time 128, from the maximally mixed state and from the lowest basis state.
    for start, exact in {"hot": -3.395, "cold": -5.198}.items():
        assert energies[start].low < exact < energies[start].high
    assert str(status).startswith("Trapped: the sum of Z is conserved; add a coupling through X.")


@pytest.mark.parametrize("name", ["Two wells of one energy", "Sectors of like energy", "One start frozen"])
def test_a_trap_is_exposed_where_the_starts_agree_in_energy(name):
    assert settle(TRAPPED[name](), 0, goal="temperature", max_steps=10**8).reason == "trapped"


def test_one_start_cannot_show_that_trap_and_says_so():
    status = settle(TRAPPED["Magnetisation conserved, 4 qubits"](), 0, goal="temperature", start="cold")
    assert (status.reason, status.untested) == ("converged", ("traps",))
    assert "--starts hot,cold" in str(status)


def test_a_healthy_sampler_gives_an_answer_that_can_be_published():
    sampler = simulator(xxz(4, "chain"), "XZ", 1)
    status = settle(sampler, 0, goal="temperature")
    assert (status.reason, status.tested, status.untested) == ("converged", ("temperature", "energy"), ())
    assert status.energy.low < -4.748 < status.energy.high
    assert f"Depth {status.sufficient_depth:,} is enough. β = " in str(status)
    assert "the same from a hot and a cold start" in str(status)


def test_a_large_system_that_has_hardly_begun_is_not_trapped():
    status = settle(lattice(12, 0.3), 0, goal="steady", base_depth=1, max_depth=16, max_shots=30_000)
    assert (status.reason, status.budget) in [("budget_exhausted", "max_depth"), ("budget_exhausted", "max_shots")]
    assert f"--{status.budget.replace('_', '-')}" in str(status)
    assert "off_target" not in codes(status)


def test_noise_ends_as_steady_with_its_heating_and_no_energy():
    status = settle(lattice(8, 0.35, noise=0.03), 0, goal="temperature")
    assert (status.reason, status.met_goal, status.energy) == ("steady", False, None)
    assert status.temperature.beta == pytest.approx(0.316, abs=0.008)
    (leak,) = [warning for warning in status.warnings if warning.code == "unrecorded_heat"]
    assert leak.values["heating_per_step"] > 0
    assert settle(lattice(8, 0.35, noise=0.03), 0, goal="steady").met_goal


def test_starts_that_cancel_when_pooled_do_not_pass():
    held = {"hot": 0.85, "cold": 1.15}
    status = follow(
        lambda start, shots, depth, rng: thermal_shots(shots, depth, held[start], rng, tries=20),
        **SETTINGS,
        goal="temperature",
        max_steps=200_000,
    )
    assert not status.converged
    assert status.temperature.low < 0.87 < 1.13 < status.temperature.high


def test_a_click_record_is_not_blocked_by_the_guards():
    def clicks(start, shots, depth, rng):
        chance = 0.2 + {"hot": 0.3, "cold": -0.15}[start] * 0.5 ** np.arange(depth)
        shot, step = (rng.random((shots, depth)) < chance).nonzero()
        return GroupBatch(np.full(len(shot), -2.0), step=step + 1, size=np.bincount(shot, minlength=shots), depth=depth)

    status = follow(clicks, goal="steady", max_shots=10**6)
    assert (status.reason, status.warnings, status.temperature) == ("steady", (), None)
    assert status.sufficient_depth in (8, 16)


@pytest.mark.parametrize("goal", ["temperature", "steady", "balance"])
def test_a_random_ancilla_is_called_out_by_depth_16(goal):
    def coin(start, shots, depth, rng):
        frequency = rng.normal(-1.1, 1.4, (shots, depth))
        sign = np.where(rng.random(frequency.shape) < 1 / (1 + np.exp(frequency)), 1, -1)
        is_flipped = rng.random(frequency.shape) < 0.5
        step = is_flipped.nonzero()[1] + 1
        return GroupBatch((sign * frequency)[is_flipped], step=step, size=is_flipped.sum(axis=1), depth=depth)

    status = follow(coin, goal=goal, beta=1, sigma_e=0.5, rate="gaussian", rate_width=1.4, max_steps=10**7)
    assert ("starts_alike" in codes(status), status.advice, status.met_goal) == (True, None, False)
    assert status.rungs[-1].depth <= 16


def test_currents_that_rest_apart_are_a_trap_even_with_no_energies():
    def apart(start, shots, depth, rng):
        return flowing_shots(shots, {"hot": -1.0, "cold": 0.0}[start] - 3 * 0.3 ** np.arange(depth), 0.5, rng)

    assert follow(apart, goal="steady", max_steps=10**7).reason == "trapped"


def test_at_zero_resolution_the_verdict_says_that_beta_is_unchecked():
    infinitely_hot = ClassicalIsing(all_pairs(4, -0.5, 0, 0), beta=1e-9, sigma_e=0)
    claim = {"beta": 5, "kind": "ensemble", "base_depth": 16, "tolerance": 0.1}
    status = settle(infinitely_hot, 0, **claim)
    assert (status.reason, "beta" in status.untested) == ("converged", True)
    assert "cannot check" in str(status)
    davies = settle(simulator(mixed_field_ising(2), "XZ", 1, sigma_e=0), 0, goal="temperature")
    assert "beta_unchecked" in codes(davies)
    headline = str(davies).splitlines()[0]
    assert ("whose β the record cannot check" in headline, "β =" in headline) == (True, False)


def test_a_sampler_that_is_still_cooling_at_its_last_depth_is_not_off_target():
    sampler = Simulator(mixed_field_ising(3), beta=1, sigma_e=0.5)
    for goal in ("balance", "temperature"):
        status = settle(sampler, 0, goal=goal, kind="ensemble", base_depth=64, max_depth=256)
        assert (status.reason, status.budget) == ("budget_exhausted", "max_depth")
        assert codes(status) & {"off_target", "still_relaxing"} == {"still_relaxing"}
