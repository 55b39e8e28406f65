from itertools import islice

import numpy as np
import pytest

from monitor_service import EventBatch, InvalidInputError, RunConfig
from sampler_adapters.driver import drive
from sampler_adapters.one_ancilla import (
    Evolution,
    OneAncilla,
    averaged_channel,
    one_ancilla_chain,
    one_ancilla_floor,
    one_ancilla_shots,
    run_settings,
)
from sampler_adapters.physics import System, ising
from tests.one_ancilla import literal

DEFAULT = OneAncilla(beta=1)
SHORT = OneAncilla(beta=1, envelope_width=1, strength=0.6)


def frozen_system():
    chain = ising(2, field=0)
    return System(chain.hamiltonian, 2**0.5 * chain.couplings[1::2], chain.labels[1::2])


@pytest.mark.parametrize("tabulated", [True, False])
@pytest.mark.parametrize(("label", "frequency", "before"), [(0, -1.3, 0), (1, 0.8, 1), (2, -0.6, 1)])
def test_a_round_follows_the_schrodinger_equation(tabulated, label, frequency, before):
    lowering = literal.pauli("IX") + 1j * literal.pauli("IY")
    couplings = np.array([lowering / 2, lowering.conj().T / 2, literal.pauli("ZI")])
    evolution = Evolution(System(literal.HAMILTONIAN, couplings / 3**0.5, list("abc")), DEFAULT)
    evolution.tabulated = tabulated
    state, unitary = literal.random_state(1), literal.continuous_round(DEFAULT, couplings[label], frequency)
    [branches] = evolution.advance(state[None], np.array([frequency]), np.array([label]), np.array([before]))
    for after, branch in enumerate(branches):
        expected = literal.projector(literal.kraus(unitary, before, after) @ state)
        assert literal.projector(branch) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("width", "strength", "expected"),
    [
        (0.5, 0.3, (0.205, 0.18, 0.10)),
        (1, 0.3, (0.018, 0.063, 0.090)),
        (2, 0.2, (0.0015, 0.017, 0.041)),
        (2, 0.5, (0.003, 0.030, 0.13)),
        (4, 0.1, (0.0002, 0.004, 0.011)),
    ],
)
def test_the_floors_match_those_of_a_separate_model(width, strength, expected):
    """To make them again, average `literal.continuous_round` over the prior, the couplings and the first bit.

    They are the distance, the energy error and the flips in a round, in that channel's fixed point.
    """
    protocol = OneAncilla(beta=1, envelope_width=width, strength=strength, rate_width=(2 - 0.25 / width**2) ** 0.5)
    assert protocol.prior_center == pytest.approx(-1)
    # The reference has four decimals at most, so its 0.0002 stands for anything from 0.00015.
    assert tuple(one_ancilla_floor(Evolution(ising(3), protocol))) == pytest.approx(expected, rel=0.05, abs=5e-5)


def test_the_averaged_channel_is_the_mean_of_drawn_rounds():
    evolution, state, count = Evolution(literal.LOPSIDED, SHORT), literal.random_state(2), 40_000
    frequency, label, _, before = SHORT.draw(count, 4, np.random.default_rng(0))
    branches = evolution.advance(np.tile(state, (count, 1)), frequency, label, before).reshape(-1, 4)
    exact = (averaged_channel(evolution) @ literal.projector(state).ravel()).reshape(4, 4)
    assert exact.trace() == pytest.approx(1, abs=1e-10)
    assert branches.T @ branches.conj() / count == pytest.approx(exact, abs=4 * 0.5 / count**0.5)


def test_a_chain_and_deep_shots_flip_as_often_as_the_stationary_state():
    evolution = Evolution(literal.LOPSIDED, SHORT)
    rate = one_ancilla_floor(evolution).acceptance_rate
    chain = EventBatch.join(list(islice(one_ancilla_chain(evolution, seed=0), 20)))
    shots = one_ancilla_shots(evolution)(2100, 40, np.random.default_rng(0))
    assert (len(shots), set(shots.depth)) == (2100, {40})
    for omega, rounds in ((chain.omega, chain.steps_done), (shots.omega[shots.step > 20], 2100 * 20)):
        assert len(omega) == pytest.approx(rate * rounds, abs=4 * (rate * rounds) ** 0.5)
        assert omega.mean() == pytest.approx(SHORT.center, abs=4 * omega.std() / len(omega) ** 0.5)


def test_the_top_state_gives_energy_away_in_every_shot():
    top = np.linalg.eigh(literal.HAMILTONIAN)[1][:, -1]
    shots = one_ancilla_shots(Evolution(literal.LOPSIDED, DEFAULT), start=top)(2000, 1, np.random.default_rng(0))
    assert shots.omega.mean() < -0.5


def test_a_seed_gives_the_same_record_with_and_without_the_table():
    tabled, direct = (Evolution(ising(1), SHORT, slices=12) for _ in range(2))
    direct.tabulated = False
    first, second = (next(one_ancilla_chain(evolution, seed=3)) for evolution in (tabled, direct))
    assert first.omega.tolist() == second.omega.tolist() != next(one_ancilla_chain(tabled, seed=4)).omega.tolist()


def test_a_large_system_runs_with_no_floor():
    evolution = Evolution(ising(5), SHORT)
    assert one_ancilla_floor(evolution) is None
    assert len(next(one_ancilla_chain(evolution, seed=0))) > 0
    with pytest.raises(InvalidInputError, match="smaller system"):
        averaged_channel(evolution)


def test_a_frozen_record_has_the_declared_variance_and_not_the_surrogates():
    evolution = Evolution(frozen_system(), DEFAULT)
    squares = (one_ancilla_shots(evolution)(2000, 40, np.random.default_rng(0)).omega - DEFAULT.center) ** 2
    error = squares.std() / len(squares) ** 0.5
    assert squares.mean() == pytest.approx(run_settings(evolution)["no_exchange_variance"], abs=4 * error)
    assert abs(squares.mean() - 1 / (16 + 1 / 2)) > 4 * error


def test_a_frozen_sampler_is_caught(client):
    evolution = Evolution(frozen_system(), DEFAULT)
    with client.open_run("frozen", RunConfig(**run_settings(evolution), tolerance=0.1, max_events=30_000)) as run:
        status = drive(one_ancilla_chain(evolution, seed=0, start=[0, 1, 0, 0]), run)
    assert status.reason == "budget_exhausted"
    assert "no_energy_exchange" in [warning.code for warning in status.warnings]


def test_guards_do_not_delay_a_healthy_sampler(client):
    evolution, stops = Evolution(ising(3), DEFAULT), []
    for guards in (True, False):
        config = RunConfig(**run_settings(evolution), tolerance=0.05, guards=guards, max_events=100_000)
        with client.open_run(f"guards-{guards}", config) as run:
            status = drive(one_ancilla_chain(evolution, seed=0), run)
        stops.append((status.reason, status.checkpoint.events))
    assert stops[0] == stops[1]
    assert stops[0][0] == "converged"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: OneAncilla(beta=-1), "beta"),
        (lambda: OneAncilla(beta=1, strength=0), "strength"),
        (lambda: OneAncilla(beta=1, envelope_width=float("nan")), "envelope_width"),
        (lambda: Evolution(ising(1), DEFAULT, slices=0), "slices"),
        (lambda: Evolution(ising(1, field=1e6), DEFAULT), "width of the spectrum"),
        (lambda: one_ancilla_chain(Evolution(ising(1), DEFAULT), seed=0, start=[1, 1]), "norm 1"),
        (lambda: run_settings(Evolution(System([[1]], [[[0]]], ["A"]), DEFAULT)), "every coupling is zero"),
    ],
)
def test_bad_settings_are_refused_by_name(make, cause):
    with pytest.raises(InvalidInputError, match=cause):
        make()
