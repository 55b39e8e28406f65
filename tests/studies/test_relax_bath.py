"""`relax` for system-bath rounds, against the literal channel and the engine's shots."""

import json
import math

import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters import Bath, Hamiltonian, OneAncillaSampler
from sampler_adapters.bath import round_evolution
from sampler_adapters.physics import mixed_field_ising, xxz
from sampler_adapters.studies import calibrate, relax
from testbed.rounds import currents_of, density_matrix, exact_round, exact_rounds
from tests.bath.test_rounds import CASES, ODD
from tests.studies.test_relax import relax as command

BATHS = {name: (Bath(system, beta=1, **options), 12) for name, (system, options) in CASES.items()} | {
    "gaussian": (Bath(ODD, beta=1, ancillas=1, pulse="gaussian", sites="random"), 80),
    "thermal clicks": (Bath(ODD, beta=0.5, ancillas=2, splitting=1.5), 1),
    "few operators": (Bath(mixed_field_ising(4), beta=1, ancillas=1), 12),
    "shared spin": (Bath(mixed_field_ising(1), beta=1, ancillas=2, paulis="XY"), 12),
    "cooling": (Bath(mixed_field_ising(2), beta=math.inf, ancillas=1), 12),
    "first order": (Bath.farrell(xxz(3), beta=1), 12),
    "modulated": (Bath.lloyd_abanin(ODD, beta=1, h=2, theta=1, delta=0.3, trotter_order=2), 1),
}


@pytest.mark.parametrize("case", BATHS)
def test_the_curves_are_those_of_the_literal_channel(case):
    bath, nodes = BATHS[case]
    table = relax(bath, start="cold", until=40, points=41)
    energies, currents = exact_rounds(bath, bath.start("cold"), 40, nodes=nodes)
    # The literal channel cuts a Gaussian prior off at five widths.
    error = 1e-5 if case == "gaussian" else 1e-6
    assert table.curves["energy"][1:] == pytest.approx(energies, abs=error)
    assert table.curves["current"][:-1] == pytest.approx(currents, abs=error)


def test_six_spins_and_two_ancillas_follow_the_engines_shots():
    bath = Bath(mixed_field_ising(6), beta=1, ancillas=2)
    table = relax(bath, start="cold", until=24, points=25, density_points=1601)
    groups = bath.shots(bath.start("cold"))(4000, 24, np.random.default_rng(0))
    exact = [table.curves["energy"][-1], *table.curves["current"][:-1]]
    for found, mean in zip((groups.energy, *currents_of(groups).T), exact, strict=True):
        assert found.mean() == pytest.approx(mean, abs=4 * found.std() / np.sqrt(len(found)))
    late = groups.omega[groups.step > 16]
    assert len(late) / (8 * 4000) == pytest.approx(table.transition_rate, rel=0.03)
    shares = np.cumsum(table.weights) * np.diff(table.omega)[0]
    assert np.searchsorted(np.sort(late), table.omega) / len(late) == pytest.approx(shares, abs=0.02)


@pytest.mark.parametrize("start", ["hot", "ground"])
def test_a_record_with_no_centre_has_a_settling_time_and_no_distance(start):
    """From the ground state the energy passes through the Gibbs energy, which is no relaxation."""
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=1)
    table, energies = relax(bath, start=start), exact_rounds(bath, bath.start(start), 400, nodes=16)[0]
    assert table.settled_energy == pytest.approx(energies[-1], abs=1e-7)
    assert table.settling_time == np.flatnonzero(abs(energies - energies[-1]) > 1e-3)[-1] + 2
    assert table.relaxation_time is table.marginal_covariance is table.distance_at_relaxation is None
    assert list(table.curves) == ["time", "energy_error", "energy", "current"]
    assert table.curves["time"][-1] >= table.settling_time


@pytest.mark.parametrize("options", [{"strength": 0.05}, {"strength": 0.3, "paulis": "Z"}])
def test_slow_rounds_settle_where_the_literal_channel_does(options):
    """The Krylov space then fills the whole space, and so holds the state at rest itself."""
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=1, **options)
    table, channel = relax(bath, start="cold"), exact_round(bath, nodes=14)[0].reshape(64, 64)
    start = density_matrix(bath.start("cold"), 8).ravel()
    before, at, last = (
        np.vdot(bath.hamiltonian.matrix, np.linalg.matrix_power(channel, rounds) @ start).real
        for rounds in (table.settling_time - 1, table.settling_time, 2**20)
    )
    assert table.settled_energy == pytest.approx(last, abs=1e-6)
    assert abs(before - last) > 1e-3 >= abs(at - last)


def test_a_trapped_start_settles_in_its_own_sector():
    bath = Bath(Hamiltonian([("ZZ", (0, 1), 1), ("Z", (0,), 0.7), ("Z", (1,), 0.4)]), beta=1, ancillas=1)
    found = [relax(bath, start=bits).settled_energy for bits in ("00", "11")]
    assert found == pytest.approx([exact_rounds(bath, bath.start(bits), 300, nodes=16)[0][-1] for bits in ("00", "11")])
    assert abs(found[0] - found[1]) > 0.5


def test_a_gaussian_pulse_has_the_distances_of_the_papers_one_ancilla():
    shape, hamiltonian = {"beta": 1, "envelope_width": 1, "strength": 0.6, "slices": 120}, mixed_field_ising(2)
    bath = Bath(hamiltonian, ancillas=1, pulse="gaussian", sites="random", paulis="XZ", **shape)
    ours, papers = (
        relax(each, until=12, points=4, energy_error=0.2)
        for each in (bath, OneAncillaSampler(hamiltonian, cutoff=3, **shape))
    )
    for name, values in papers.curves.items():
        assert ours.curves[name] == pytest.approx(values, abs=3e-3)
    assert ours.marginal_covariance == pytest.approx(papers.marginal_covariance, rel=3e-3)
    assert ours.relaxation_time == pytest.approx(papers.relaxation_time, rel=0.01)
    assert ours.transition_rate == pytest.approx(papers.transition_rate, rel=3e-3)


def test_one_splitting_gives_two_lines():
    table = relax(BATHS["thermal clicks"][0], until=1000, points=2)
    assert (table.omega, table.is_density, sum(table.weights)) == ([-1.5, 1.5], False, pytest.approx(1))
    assert table.transition_rate * np.dot(table.omega, table.weights) == pytest.approx(table.curves["current"][-1])


def test_the_command_shows_what_the_record_has():
    words = "--protocol", "bath", "--model", "mixed-field", "--qubits", 2, "--ancillas", 1
    flat, gaussian = (json.loads(command(*words, "--pulse", pulse, "--json")) for pulse in ("flat", "gaussian"))
    assert flat["settled_energy"] == relax(Bath(mixed_field_ising(2), beta=1, ancillas=1)).settled_energy
    assert flat["center"] is flat["distance_at_0"] is flat["marginal_covariance"] is None
    assert gaussian["center"] == -0.125
    assert gaussian["distance_at_0"] > 10 * gaussian["curves"]["distance"][-1]
    assert "no centre" in (shown := command(*words))
    assert "D_Λ" not in shown
    assert "D_Λ(t)" in command(*words, "--pulse", "gaussian")
    assert json.loads(command(*words, "--beta", "inf", "--json"))["beta"] is None


@pytest.mark.parametrize(
    ("spins", "options"),
    [(9, {"ancillas": 1}), (200, {}), (6, {"ancillas": 6}), (7, {"ancillas": 2, "pulse": "gaussian"})],
)
def test_a_round_that_is_too_large_is_refused(spins, options):
    with pytest.raises(InvalidInputError, match=f"too large at {spins} spins.*6 spins with 2 ancillas"):
        relax(Bath(mixed_field_ising(spins), beta=1, **options))


def test_a_curve_that_has_not_converged_is_refused(monkeypatch):
    monkeypatch.setattr(round_evolution, "_MOST_VECTORS", 6)
    with pytest.raises(InvalidInputError, match="too slowly"):
        relax(BATHS["flat"][0])


def test_calibrate_points_to_relax():
    with pytest.raises(InvalidInputError, match="relax gives"):
        calibrate(BATHS["gaussian"][0], 0.1)
