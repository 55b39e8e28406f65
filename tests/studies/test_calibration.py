import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from monitor_service import (
    EmbeddedMonitor,
    EventBatch,
    InvalidInputError,
    MonitorClient,
    RunConfig,
    read_config,
)
from monitor_service.cli.app import app as monitor_app
from sampler_adapters.cli.app import app
from sampler_adapters.physics import Lindbladian, Relaxation, System, ising, pauli_sum
from sampler_adapters.simulator import simulate_chain, simulate_shots
from sampler_adapters.studies import calibrate, calibration, record_covariance
from testbed.calibrated import CASES, ISING, run_chain, run_ensemble, sampler_errors


def command(*words, of=app):
    return CliRunner().invoke(of, list(map(str, words)), catch_exceptions=False)


def codes(found):
    return {warning.code for warning in found.warnings}


@pytest.mark.parametrize("case", CASES)
def test_an_ensemble_stopped_at_the_tolerance_has_the_energy_error(case):
    lindbladian, error, delta, start = CASES[case]
    found = calibrate(lindbladian, error, delta=delta, start=start)
    sample = simulate_shots(lindbladian, delta=delta, start=start)
    # Each ladder has a rung a little too shallow, which is the one that could pass wrongly.
    bases = [math.ceil(share * found.least_depth) for share in (0.3, 0.7, 0.9)]
    stops = [run_ensemble(sample, found.ensemble_config.replace(base_depth=base), base) for base in bases]
    assert all(stop.converged for stop in stops)
    depths = [stop.sufficient_depth for stop in stops]
    assert sampler_errors(lindbladian, delta, start, max(depths))[depths].max() <= error


@pytest.mark.parametrize("case", CASES)
def test_the_least_depth_has_the_energy_error_and_little_to_spare(case):
    lindbladian, error, delta, start = CASES[case]
    depth = calibrate(lindbladian, error, delta=delta, start=start).least_depth
    errors = sampler_errors(lindbladian, delta, start, 2 * depth)
    assert errors[depth:].max() <= error < errors[int(0.75 * depth)]


def test_the_tolerance_is_the_distance_of_the_window_that_ends_at_the_error():
    relaxation = Relaxation(ISING)
    time = relaxation.relaxation_time(0.05)
    tolerance = calibrate(ISING, 0.05, delta=1e-7).config.tolerance
    assert tolerance == pytest.approx(relaxation.distance(time / 2, time), rel=0.01)


def test_a_dip_in_the_distance_sets_the_tolerance():
    # The fast qubit starts hot and the slow one cold, so the flow of energy changes sign while the slow one is far off.
    couplings = [pauli_sum([(0.9, "IX")]), pauli_sum([(0.3, "XI")])]
    lindbladian = Lindbladian(System(pauli_sum([(0.5, "IZ"), (0.6, "ZI")]), couplings, ["fast", "slow"]), beta=1)
    start, times = np.eye(4)[2], np.geomspace(0.1, 50, 300)
    relaxation = Relaxation(lindbladian, start)
    least = min(relaxation.distance(t / 2, t) for t in times if abs(relaxation.energy_error(t)) > 0.1)
    last = max(t for t in times if abs(relaxation.energy_error(t)) > 0.1)
    found = calibrate(lindbladian, 0.1, delta=1e-5, start=start)
    assert least < relaxation.distance(last / 2, last) / 2
    assert found.config.tolerance == pytest.approx(least, rel=0.1)


def test_expected_costs_are_those_of_real_runs():
    found, sample = calibrate(ISING, 0.2), simulate_shots(ISING)
    chains = [run_chain(ISING, found.config, seed).checkpoint for seed in range(7)]
    ensembles = [run_ensemble(sample, found.ensemble_config, seed) for seed in range(7)]
    for stops, cost, steps in ((chains, found.chain, "step"), (ensembles, found.ensemble, "steps")):
        assert 2 / 3 < np.median([stop.events for stop in stops]) / cost.events < 3 / 2
        assert 2 / 3 < np.median([getattr(stop, steps) for stop in stops]) / cost.steps < 3 / 2


@pytest.mark.parametrize("beta", [0.5, 1.5])
def test_an_estimated_floor_errs_on_the_safe_side(beta, monkeypatch):
    lindbladian = Lindbladian(ising(3), beta=beta)
    exact = calibrate(lindbladian, 0.05).floor
    monkeypatch.setattr(calibration, "simulator_floor", lambda *_, **__: None)
    found = calibrate(lindbladian, 0.05)
    assert found.floor_estimated
    assert 1 < found.floor.energy_error / exact.energy_error < 3
    assert 1 < found.floor.distance / exact.distance < 3


def test_a_start_that_needs_no_sampling_is_pointed_out():
    assert codes(calibrate(ISING, 0.6)) == {"start_within_error"}
    gibbs = ISING.eigenvectors * ISING.gibbs_weights @ ISING.eigenvectors.T
    assert codes(calibrate(ISING, 0.05, start=gibbs)) == {"start_within_error", "start_inside_tolerance"}


def test_a_start_inside_the_default_tolerance_is_pointed_out_and_is_outside_the_calibrated_one():
    found = calibrate(Lindbladian(ising(3), beta=0.1), 0.02)
    assert codes(found) == {"start_inside_default"}
    assert found.config.tolerance < found.start_distance < 0.02


def test_an_error_below_the_floor_comes_with_a_delta_that_does():
    found = calibrate(ISING, 0.005, delta=0.1)
    assert (found.obstacle.code, found.config) == ("below_floor", None)
    again = calibrate(ISING, 0.005, delta=found.delta_needed)
    assert sampler_errors(ISING, found.delta_needed, None, again.least_depth)[-1] <= 0.005


HALF_COUPLED = System(pauli_sum([(0.5, "IZ"), (0.5, "ZI")]), [pauli_sum([(0.9, "IX")])], ["X0"])


@pytest.mark.parametrize(
    ("lindbladian", "error", "delta", "code"),
    [
        (Lindbladian(HALF_COUPLED, beta=1), 0.05, 0.01, "conserved_quantity"),
        (ISING, 1e-5, 1e-6, "too_costly"),
        (ISING, 1e-300, 0.01, "too_costly"),
        (Lindbladian(ising(3), beta=0.05, sigma_e=20), 0.01, 0.01, "no_energy_exchange"),
    ],
)
def test_an_error_out_of_reach_gives_the_reason_and_no_configuration(lindbladian, error, delta, code):
    found = calibrate(lindbladian, error, delta=delta)
    assert (found.obstacle.code, found.config, found.ensemble_config) == (code, None, None)


def test_a_singular_covariance_is_left_to_the_monitor():
    found = calibrate(Lindbladian(System([[1, 0], [0, -1]], [[[0, 0.9], [0.9, 0]]], ["X"]), beta=1, sigma_e=0), 0.05)
    assert found.config.calibrated_covariance is None
    assert codes(found) == {"singular_covariance"}


@pytest.mark.parametrize(
    ("field", "value"),
    [("energy_error", 0), ("energy_error", math.nan), ("delta", 1), ("covariance", [[1, 2], [2, 1]])],
)
def test_bad_input_is_named(field, value):
    with pytest.raises(InvalidInputError, match=field):
        calibrate(ISING, **{"energy_error": 0.1} | {field: value})


def test_a_records_covariance_is_near_the_exact_one():
    shots = simulate_shots(ISING)(2000, 4000, np.random.default_rng(0))
    assert record_covariance(shots, ISING.center) == pytest.approx(ISING.marginal_covariance, rel=0.15)
    with pytest.raises(InvalidInputError, match="needs 200"):
        record_covariance(EventBatch([0.1, 0.2]), 0)


def test_the_tolerance_follows_the_metric_that_it_is_given():
    exact, wide = calibrate(ISING, 0.05), calibrate(ISING, 0.05, covariance=4 * ISING.marginal_covariance)
    assert wide.config.tolerance == pytest.approx(exact.config.tolerance / 2)
    assert wide.chain.events == pytest.approx(exact.chain.events, abs=1)
    assert codes(wide) == {"covariance_mismatch"}


@pytest.fixture(scope="module")
def events():
    return next(simulate_chain(ISING, seed=0, batch_events=1000))


def test_other_commands_accept_the_file(tmp_path, events):
    path, record = tmp_path / "rule.json", tmp_path / "events.csv"
    printed = json.loads(command("calibrate", "--energy-error", 0.3, "--output", path, "--json").stdout)
    assert read_config(path).tolerance == printed["tolerance"]
    np.savetxt(record, events.omega, header="omega", comments="")
    for result in (
        command("simulate", "--config", path, "--seed", 1, "--json"),
        command("simulate", "--config", path, "--seed", 1, "--json", "--ensemble", "--depth", 200),
        command("check", record, "--config", path, "--final", "--json", of=monitor_app),
    ):
        assert json.loads(result.stdout)["checkpoint"]["marginal_covariance"] == printed["calibrated_covariance"]
    command("calibrate", "--energy-error", 0.3, "--output", path, "--ensemble")
    assert read_config(path).base_depth == printed["ensemble"]["depth"]


def test_a_saved_record_and_a_monitors_run_give_the_same_covariance(tmp_path, events):
    np.savetxt(record := tmp_path / "events.csv", events.omega, header="omega", comments="")
    with EmbeddedMonitor() as server, MonitorClient(server.address) as client:
        with client.open_run("pilot", RunConfig(beta=1, sigma_e=1)) as run:
            run.record_batch(events)
        for source in (["--from-record", record], ["--from-run", "pilot", "--monitor", server.address]):
            printed = json.loads(command("calibrate", "--energy-error", 0.1, "--json", *source).stdout)
            assert printed["calibrated_covariance"] == record_covariance(events, -0.5).tolist()


def test_saving_an_ensemble_needs_a_file():
    with pytest.raises(InvalidInputError, match="give --output"):
        command("calibrate", "--energy-error", 0.3, "--ensemble")


def test_an_error_out_of_reach_exits_with_3_and_writes_nothing(tmp_path):
    result = command("calibrate", "--energy-error", 0.001, "--output", tmp_path / "rule.json")
    assert result.exit_code == 3
    assert "δ = 0.005 would clear it" in result.stdout
    assert not list(tmp_path.iterdir())
