"""System-bath rounds on each backend, against an exact channel."""

import cirq
import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters import Bath, Hamiltonian, OneAncillaSampler, run_sampler
from sampler_adapters.bath import Rounds
from sampler_adapters.physics import mixed_field_ising, xxz
from testbed.rounds import currents_of, exact_rounds
from testbed.streams import same_groups
from testbed.systems import settle

ODD = Hamiltonian(
    [
        ("XY", (0, 1), 0.7),
        ("ZZ", (1, 2), 1),
        ("X", (0,), 0.8),
        ("Y", (2,), 0.4),
        ("Z", (1,), 0.5),
        ("XZY", (0, 1, 2), 0.3),
    ]
)
CASES = {
    "flat": (ODD, {"ancillas": 2}),
    "random sites": (xxz(3), {"ancillas": 2, "sites": "random", "paulis": "XZ"}),
    "clicks": (ODD, {"ancillas": 1, "pulse": "gaussian", "duration": 2, "splitting": 2, "ancilla_state": "ground"}),
    "shaped": (
        mixed_field_ising(1),
        {"ancillas": 1, "pulse": np.sin, "duration": 3, "strength": 0.8, "max_splitting": 3},
    ),
}
BACKENDS = {"numpy": (6000, 1), "aer": (1200, 4), "cirq": (600, 5)}


def assert_follows_the_channel(bath, start, shots):
    groups = bath.shots(start)(shots, 2, np.random.default_rng(0))
    energies, currents = exact_rounds(bath, start, 2)
    by_group = currents_of(groups)
    for found, exact in ((groups.energy, energies[-1]), *zip(by_group.T, currents, strict=True)):
        assert found.mean() == pytest.approx(exact, abs=4 * found.std() / np.sqrt(len(found)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_a_backend_follows_the_exact_channel(case, backend):
    (hamiltonian, options), (shots, shared) = CASES[case], BACKENDS[backend]
    bath = Bath(hamiltonian, beta=1, backend=backend, shots_per_schedule=shared, **options)
    assert_follows_the_channel(bath, bath.start("cold"), shots)


@pytest.mark.parametrize("start", ["hot", "ground"])
def test_any_cirq_sampler_serves_with_any_start(start):
    bath = Bath(mixed_field_ising(2), beta=1, ancillas=1, backend=cirq.Simulator(seed=0), shots_per_schedule=2)
    assert_follows_the_channel(bath, bath.start(start), 240)


def test_the_product_formula_tends_to_the_exact_evolution():
    errors = []
    for slices in (3, 12):
        bath = Bath(ODD, beta=1, ancillas=1, slices=slices)
        sliced, exact = (exact_rounds(bath, bath.start("cold"), 3, exact_drift=each)[0] for each in (False, True))
        errors.append(np.abs(sliced - exact).max())
    assert errors[1] < errors[0] / 10 < 0.01


def test_the_papers_one_ancilla_is_a_special_case():
    shape = {"beta": 1, "envelope_width": 1, "strength": 0.6, "slices": 60}
    hamiltonian = mixed_field_ising(2)
    paper = OneAncillaSampler(hamiltonian, cutoff=3, **shape)
    bath = Bath(hamiltonian, ancillas=1, pulse="gaussian", sites="random", paulis="XZ", **shape)
    assert isinstance(paper.protocol, Rounds)
    channel = paper.channel()
    state = np.linalg.matrix_power(np.eye(16) + channel.change, 5) @ (np.eye(4).ravel() / 4)
    energies, _ = exact_rounds(bath, bath.start("hot"), 5, nodes=60, exact_drift=True)
    assert energies[-1] == pytest.approx(channel.energy(state.reshape(4, 4)), abs=2e-3)
    assert bath.settings["rate_table"] == paper.rate_table


@pytest.mark.parametrize(
    ("start", "published"),
    [("hot", [-1.02, -0.84, -0.72, -0.63, -0.60, -0.60]), ("010101", [-0.45, -0.50, -0.54, -0.58, -0.60, -0.59])],
)
def test_a_flat_pulse_has_the_currents_of_a_separate_simulation(start, published):
    """The values are from a NumPy model of dense state vectors, which orders the terms of a slice differently.

    To make them again, apply this bath's default rounds to state vectors with `scipy.linalg.expm`, and average the
    signed splittings of the flips, for each ancilla, over the rounds from t/2 to t.
    """
    bath = Bath(mixed_field_ising(6), beta=1, ancillas=3, sites="random")
    groups = bath.shots(bath.start(start))(10_000, 32, np.random.default_rng(0))
    current = currents_of(groups).mean(axis=0) / 3
    assert [current[depth // 2 : depth].mean() for depth in (1, 2, 4, 8, 16, 32)] == pytest.approx(published, abs=0.07)
    assert groups.energy.mean() / 6 == pytest.approx(-0.72, abs=0.01)


def test_a_gaussian_pulse_reads_the_temperature_of_its_energy():
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=3, pulse="gaussian", strength=0.4)
    status = settle(bath, 0, temperature_tolerance=0.25, memory_tolerance=0.1)
    levels = np.linalg.eigvalsh(bath.hamiltonian.matrix)
    assert status.converged
    assert np.average(levels, weights=np.exp(-status.temperature.beta * levels)) == pytest.approx(
        status.energy.value, abs=0.2
    )


def test_the_depth_is_the_first_rung_past_where_the_exact_energy_settles():
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=2)
    hot, cold = (exact_rounds(bath, bath.start(word), 32)[0] for word in ("hot", "cold"))
    limit = 0.05 * np.ptp([0, bath.start("cold").energy, hot[-1]])
    is_settled = np.maximum(np.abs(hot - hot[-1]), np.abs(cold - hot[-1])) <= limit
    assert (is_settled[4 - 1], is_settled[8 - 1]) == (False, True)
    status = settle(bath, 0, base_depth=2)
    assert (status.reason, status.sufficient_depth) == ("steady", 8)


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({}, {"goal": "temperature"}, "no temperature reading, since only a Gaussian pulse"),
        ({}, {"goal": "balance"}, "no centre"),
        ({"pulse": "gaussian", "splitting": 2}, {"goal": "temperature"}, "bare clicks"),
        ({"pulse": "gaussian", "duration": 2, "envelope_width": 1}, {"goal": "temperature"}, "cut off too early"),
        ({"splitting": 1, "max_splitting": 2}, {}, "give one of"),
        ({"pulse": "square"}, {}, "flat or gaussian"),
        ({"pulse": lambda times: 0 * times}, {}, "zero throughout"),
        ({"ancillas": 0}, {}, "ancillas"),
        ({"ancillas": 5, "sites": "random"}, {}, "at most one ancilla"),
        ({"paulis": "XQ"}, {}, "X, Y and Z"),
        ({"misread": 0.02}, {}, "misreads nothing"),
        ({"misread": 0.6, "backend": "aer"}, {}, "below 0.5"),
        ({"sites": "random", "backend": "fake_manila", "ancillas": 1}, {}, "beside its spin"),
        ({"backend": "fake_manila", "ancillas": 3}, {}, "do not fit.*fake_fez"),
        ({"ancillas": 30}, {}, "numpy can simulate 26 qubits, and this has 33.*aer_mps"),
        ({"ancillas": 20, "backend": "fake_fez"}, {}, "numpy takes it"),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_reason(options, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        run_sampler(Bath(mixed_field_ising(3), beta=1, **options), **settings)


def test_a_large_hamiltonian_is_never_made_dense_by_accident():
    model = xxz(100, "square")
    assert (len(model.terms), Bath(model, beta=1).start("cold").energy) == (540, pytest.approx(-90))
    with pytest.raises(InvalidInputError, match=r"too large for memory.*bath"):
        _ = model.matrix


@pytest.mark.parametrize("case", CASES)
def test_the_energy_after_every_round_is_exact_and_changes_nothing_else(case):
    hamiltonian, options = CASES[case]
    plain, bath = (Bath(hamiltonian, beta=1, energy_every_round=each, **options) for each in (False, True))
    start = bath.start("cold")
    without, groups = (each.shots(start)(4000, 4, np.random.default_rng(0)) for each in (plain, bath))
    assert same_groups(groups.replace(energy_by_step=None), without)
    by_round = groups.energy_by_step.reshape(-1, 4)
    assert (by_round[:, -1] == groups.energy).all()
    errors = by_round.std(axis=0) / np.sqrt(len(by_round))
    assert (np.abs(by_round.mean(axis=0) - exact_rounds(bath, start, 4)[0][-4:]) < 4 * errors).all()


def test_a_circuit_cannot_give_the_energy_after_every_round():
    with pytest.raises(InvalidInputError, match="measuring the energy ends the shot"):
        Bath(ODD, beta=1, backend="aer", energy_every_round=True)
