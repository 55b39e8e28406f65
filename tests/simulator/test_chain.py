from itertools import islice

import numpy as np
import pytest

from monitor_service import EventBatch, InvalidInputError
from sampler_adapters.physics import Lindbladian, System, fully_connected, ising
from sampler_adapters.simulator import simulate_chain
from tests.physics.literal import LiteralLindbladian
from tests.physics.reference import CASES

BATCHES = 40
# Student's t with 39 degrees of freedom passes 4.3 with probability 1e-4, and 36 means are compared.
LIMIT = 4.3


def record(chain, events):
    batches, count = [], 0
    while count < events:
        batches.append(next(chain))
        count += len(batches[-1])
    return EventBatch.join(batches)[:events]


def assert_equilibrium(lindbladian, delta, events, rate, moments):
    """Compares the mean wait, and the means of (ω - C) to the powers 1, 3, 2, 4 and 6, by batch means."""
    burn_in = 200
    batch = record(simulate_chain(lindbladian, delta=delta, seed=0), burn_in + events)
    offset = batch.omega[burn_in:] - lindbladian.center
    wait = delta * np.diff(batch.step[burn_in - 1 :])
    means = np.array([wait, *(offset**power for power in (1, 3, 2, 4, 6))]).reshape(6, BATCHES, -1).mean(axis=2)
    errors = means.std(axis=1, ddof=1) / np.sqrt(BATCHES)
    np.testing.assert_array_less(np.abs(means.mean(axis=1) - [1 / rate, *moments]) / errors, LIMIT)


@pytest.mark.parametrize(
    ("name", "events"),
    [
        ("ising-3-1.0", 30_000),
        ("ising-3-0.5", 16_000),
        ("ising-5-1.5", 12_000),
        ("fully_connected-5-1.5", 12_000),
        ("fully_connected-7-0.5", 4_000),
    ],
)
def test_the_record_has_the_reference_rate_and_covariance(name, events):
    # The reference is the limit δ → 0. The relative bias is about δ/5 or less, and the errors here are 0.5% or more.
    case = CASES[name]
    assert_equilibrium(case.lindbladian(), 1e-4, events, case.transition_rate, [0, 0, *case.covariance])


def test_at_a_large_step_the_record_has_the_bias_of_the_literal_channel():
    delta, literal = 0.8, LiteralLindbladian(ising(3), 1.5, 1, spacing=0.01)
    state = (np.linalg.matrix_power(literal.step(delta), 1000) @ np.eye(8).ravel() / 8).reshape(8, 8)
    masses = np.einsum("anij,anij->n", literal.jumps @ state, literal.jumps.conj()).real
    moments = [masses @ (literal.omega - literal.center) ** power / masses.sum() for power in (1, 3, 2, 4, 6)]
    assert masses.sum() > 1.05 * CASES["ising-3-1.5"].transition_rate
    assert_equilibrium(Lindbladian(ising(3), beta=1.5), delta, 20_000, masses.sum(), moments)


@pytest.mark.parametrize("batch_events", [1, 7, 500, 10**9])
def test_the_record_depends_on_the_seed_and_not_on_the_batches(batch_events):
    expected = record(simulate_chain(Lindbladian(ising(3), beta=1), seed=5), 600)
    batch = record(simulate_chain(Lindbladian(ising(3), beta=1), seed=5, batch_events=batch_events), 600)
    for column in ("omega", "label", "step"):
        np.testing.assert_array_equal(getattr(batch, column), getattr(expected, column))


def test_seeds_give_different_records():
    first, second = (next(simulate_chain(Lindbladian(ising(3), beta=1), seed=seed)) for seed in (0, 1))
    assert not set(first.omega) & set(second.omega)


@pytest.mark.parametrize("model", [ising, fully_connected])
@pytest.mark.parametrize("qubits", [1, 2])
def test_batches_follow_each_other_and_use_every_label(model, qubits):
    chain, steps_done = simulate_chain(Lindbladian(model(qubits), beta=1), seed=0, batch_events=100), 0
    for batch in islice(chain, 3):
        assert len(batch) == 100
        assert np.diff(batch.step, prepend=steps_done).min() >= 1
        assert set(batch.label) == set(range(2 * qubits))
        steps_done = batch.steps_done
        assert steps_done == chain.steps_done == batch.step[-1]


@pytest.mark.parametrize(("beta", "delta"), [(30, 0.01), (1e300, 0.01), (1, 5e-324)])
def test_batches_come_back_empty_when_transitions_are_rare(beta, delta):
    chain = simulate_chain(Lindbladian(ising(3), beta=beta), delta=delta, seed=0)
    first, second = islice(chain, 2)
    assert len(first) == len(second) == 0
    assert 0 < first.steps_done < second.steps_done
    assert np.isfinite(chain.energy)


def test_the_start_is_in_the_computational_basis():
    system, start = System([[1, -2j], [2j, 0]], [np.eye(2)], ["I"]), np.array([0.6, 0.8j])
    chain = simulate_chain(Lindbladian(system, beta=1), seed=0, start=start)
    assert chain.energy == pytest.approx(np.vdot(start, system.hamiltonian @ start).real)


def test_couplings_that_commute_with_the_hamiltonian_exchange_no_energy():
    full = ising(3, field=0)
    system = System(full.hamiltonian, full.couplings[1::2], full.labels[1::2])
    chain = simulate_chain(Lindbladian(system, beta=1), delta=1e-8, seed=0, start=np.eye(8)[0b001], batch_events=20)
    record(chain, 20)
    assert chain.energy == pytest.approx(1 / 3)


def test_a_cold_chain_falls_to_the_ground_state():
    lindbladian = Lindbladian(ising(1, field=1), beta=30, sigma_e=0.1)
    chain = simulate_chain(lindbladian, delta=1e-4, seed=0, start=np.array([1, -1]) / np.sqrt(2), batch_events=50)
    assert chain.energy == pytest.approx(0)
    omega = record(chain, 50).omega
    assert chain.energy == pytest.approx(-2)
    assert omega[omega < -1] == pytest.approx([-2], abs=0.5)


@pytest.mark.parametrize(
    ("field", "value"),
    [("delta", value) for value in (0, 1, -0.1, np.nan, None)]
    + [("seed", value) for value in (-1, 0.5, None)]
    + [("batch_events", 0), ("scheme", "fast"), ("scheme", None), ("register_qubits", 1), ("register_qubits", 2.5)]
    + [("start", value) for value in ([1, 0], np.zeros(4), np.ones(4), [1e200] * 4, [np.nan] * 4, np.eye(4), "00")],
)
def test_bad_arguments_are_refused_before_the_first_batch(field, value):
    with pytest.raises(InvalidInputError, match=f"^{field} ") as refusal:
        simulate_chain(Lindbladian(ising(2), beta=1), **{"seed": 0, field: value})
    assert refusal.value.field == field
    assert "\n" not in str(refusal.value)


def test_couplings_too_strong_for_a_weak_measurement_are_refused():
    system = System(np.diag([1, -1]), [[[0, 3], [3, 0]]], ["X0"])
    with pytest.raises(InvalidInputError, match="scale them"):
        simulate_chain(Lindbladian(system, beta=1), seed=0)
