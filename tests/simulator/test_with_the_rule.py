"""What the rules make of the simulator's records."""

from itertools import islice

import numpy as np
import pytest

from monitor_service import EnsembleRule, EventBatch, RunConfig
from sampler_adapters import drive, follow_advice
from sampler_adapters.physics import Lindbladian, System, ising
from sampler_adapters.simulator import simulate_chain, simulate_shots
from testbed.streams import CONFIG, codes, offline

# The 3-qubit Ising chain at β = 1, from the maximally mixed state: the exact distance of each window, by its depth.
# They are those of `gibbs-sample relax` at the time depth * 0.01, which test_relaxation.py holds to a literal integral.
EXACT = {100: 0.1297, 200: 0.1085, 400: 0.0757, 800: 0.0366, 1600: 0.0088, 3200: 0.0006}
SHOTS = RunConfig(kind="ensemble", beta=1, sigma_e=1, base_depth=100, rate="metropolis")


def test_the_rungs_have_the_exact_window_distances():
    # Each 99.9% region holds the true mean, so the exact distance lies between its radii.
    rule = EnsembleRule(SHOTS.replace(time_uniform=False, alpha=0.001), scheduled=False)
    rule.push(simulate_shots(Lindbladian(ising(3), beta=1))(30_000, 3200, np.random.default_rng(0)))
    rungs = {rung.depth: rung for rung in rule.evaluate().rungs}
    for depth, exact in EXACT.items():
        assert rungs[depth].inner_radius <= exact <= rungs[depth].outer_radius < exact + 0.06


def test_following_advice_finds_a_sufficient_depth_far_short_of_a_chains(client):
    lindbladian = Lindbladian(ising(3), beta=1)
    with client.open_run("shots", SHOTS) as run:
        status = drive(follow_advice(simulate_shots(lindbladian), run, seed=0), run)
    with client.open_run("chain", CONFIG) as run:
        chain = drive(simulate_chain(lindbladian, seed=0), run)
    assert (status.reason, chain.reason) == ("converged", "converged")
    assert EXACT[status.sufficient_depth] < 0.02
    assert chain.checkpoint.step >= 1000 * status.sufficient_depth


def test_the_driver_keeps_to_a_budget_of_shots(client):
    with client.open_run("shots", SHOTS.replace(max_shots=1234)) as run:
        status = drive(follow_advice(simulate_shots(Lindbladian(ising(3), beta=1)), run, seed=0), run)
    assert (status.reason, status.shots) == ("budget_exhausted", 1234)


def test_the_frozen_sampler_is_caught():
    classical = ising(3, field=0)
    frozen = Lindbladian(System(classical.hamiltonian, classical.couplings[1::2], classical.labels[1::2]), beta=1)
    top = frozen.eigenvectors[:, -1]
    record = EventBatch.join(list(islice(simulate_chain(frozen, seed=0, start=top), 140)))
    assert offline(CONFIG, record).status.converged
    groups = simulate_shots(frozen, start=top)(5000, 12_800, np.random.default_rng(0))
    for config, batch in ((CONFIG.replace(rate="metropolis"), record), (SHOTS, groups)):
        status = offline(config, batch).status
        assert (status.decision, codes(status)) == ("continue", {"no_energy_exchange"})


def test_a_monitor_given_the_wrong_beta_reports_the_right_one():
    record = EventBatch.join(list(islice(simulate_chain(Lindbladian(ising(3), beta=1.5), seed=0), 20)))
    (warning,) = offline(CONFIG.replace(rate="metropolis"), record).status.warnings
    assert warning.values["implied_beta"] == pytest.approx(1.5, abs=0.06)
