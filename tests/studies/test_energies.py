import json

import numpy as np
import pytest
from typer.testing import CliRunner

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.cli.app import app
from sampler_adapters.physics import Lindbladian, Relaxation, System, ising, local_couplings, uniform_couplings
from sampler_adapters.simulator import simulate_shots
from sampler_adapters.studies import energy_distribution
from testbed.levels import covers, drawn, uniform, walked


@pytest.mark.parametrize("sigma_e", [0, 0.1])
def test_a_sharp_record_gives_back_a_state_far_from_gibbs(sigma_e):
    lindbladian, truth = uniform(2, sigma_e), np.array([0.3, 0.0, 0.2, 0.5])
    fit = energy_distribution(drawn(lindbladian, truth, 100_000, np.random.default_rng(0)), lindbladian)
    assert fit.probabilities == pytest.approx(truth, abs=0.02)
    assert fit.resolved == 3
    assert np.ptp(fit.intervals, axis=1).max() < 0.1


@pytest.mark.parametrize(("sigma_e", "chain"), [(0, True), (0.2, True), (0.2, False), (1, False)])
def test_the_intervals_hold_all_at_once_as_often_as_they_claim(sigma_e, chain):
    lindbladian, rng, hits = uniform(2, sigma_e), np.random.default_rng(1), 0
    for _ in range(40):
        truth = lindbladian.gibbs_weights if chain else rng.dirichlet(np.full(4, 0.5))
        record = walked(lindbladian, 3000, rng) if chain else drawn(lindbladian, truth, 3000, rng)
        try:
            hits += covers(energy_distribution(record, lindbladian), truth)
        except InvalidInputError:
            continue
    # At a coverage of 95%, fewer have a probability of 0.003.
    assert hits >= 34


def test_a_chains_time_average_is_gibbs_and_its_transitions_are_hotter():
    lindbladian = uniform(3, 0.02, beta=2)
    fit = energy_distribution(walked(lindbladian, 150_000, np.random.default_rng(2)), lindbladian)
    assert fit.energies.repeat(fit.degeneracies) == pytest.approx(lindbladian.energies)
    assert len(fit.energies) == 6
    assert covers(fit, fit.gibbs)
    assert fit.transition_weights @ fit.energies > fit.mean_interval[1] + 0.1


def test_a_rung_of_simulated_shots_shows_the_state_at_that_depth():
    lindbladian = uniform(2, 0.2)
    start = lindbladian.eigenvectors[:, -1]
    record = simulate_shots(lindbladian, start=start)(8000, 200, np.random.default_rng(3))
    relaxation, vectors = Relaxation(lindbladian, start), lindbladian.eigenvectors
    for depth in (50, 200):
        state = np.mean([relaxation.state(0.01 * step) for step in range(depth // 2, depth)], axis=0)
        fit = energy_distribution(record, lindbladian, depth=depth)
        assert covers(fit, (vectors.T @ state @ vectors).diagonal().real)
        assert not covers(fit, fit.gibbs)


def test_couplings_that_are_no_uniform_prior_are_refused():
    strings, labels = uniform_couplings(2)
    for couplings in (local_couplings(2), (strings * np.linspace(0.5, 1, 16)[:, None, None], labels)):
        with pytest.raises(InvalidInputError, match="not a uniform prior"):
            energy_distribution(EventBatch(), Lindbladian(System(ising(2).hamiltonian, *couplings), beta=1))


@pytest.mark.parametrize(("sigma_e", "cause"), [(0.2, "no energy distribution"), (0, "no Bohr frequency")])
def test_another_samplers_record_is_refused(sigma_e, cause):
    with pytest.raises(InvalidInputError, match=cause):
        energy_distribution(walked(uniform(2, 1), 5000, np.random.default_rng(4)), uniform(2, sigma_e))


def test_the_command_says_when_the_levels_are_blurred(tmp_path):
    path = tmp_path / "events.csv"
    np.savetxt(path, walked(uniform(3, 1), 20_000, np.random.default_rng(5)).omega, header="omega", comments="")
    words = ["energies", str(path), "--couplings", "uniform"]
    assert "exceeds the least level spacing" in CliRunner().invoke(app, words).stdout
    printed = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert [warning["code"] for warning in printed["warnings"]] == ["levels_blurred", "underdetermined"]
    assert printed["resolved"] <= 2
    assert "uniform prior" in str(CliRunner().invoke(app, words[:2]).exception)
