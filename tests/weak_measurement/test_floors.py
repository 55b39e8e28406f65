"""The expected figures come from a separate NumPy model, to the digits that it gave.

To make them again, find the fixed point of the Kraus operators of `literal_step`, or for the depolarising stand-in that
of `LiteralLindbladian.step`. They are the distance of its record from the target, and its energy less the Gibbs energy.
"""

import math

import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, System, fully_connected, ising
from sampler_adapters.simulator.floor import simulator_floor
from sampler_adapters.weak_measurement import FrequencyRegister, WeakStep
from tests.weak_measurement.literal import literal_step, random_hamiltonian

TINY = 1e-9


def step_for(system=None, qubits=3, *, delta=TINY, midpoint=None, **options):
    return WeakStep(system or ising(3), FrequencyRegister(qubits, beta=1, midpoint=midpoint), delta=delta, **options)


@pytest.mark.parametrize(("qubits", "expected"), [(3, 0.023), (4, 0.003), (5, 0.003)])
def test_the_usual_fourier_grid_leaves_a_floor(qubits, expected):
    # It has a point at 0, and so one more point below 0 than above.
    floor = step_for(qubits=qubits, midpoint=-math.sqrt(math.pi / 2**qubits)).floor()
    assert round(floor.distance, 3) == expected


def test_a_grid_symmetric_about_the_center_removes_it():
    three, four, five = (step_for(qubits=qubits).floor().distance for qubits in (3, 4, 5))
    assert round(three, 3) == 0.006
    assert max(four, five) < 1e-4


def test_leaving_out_the_coherent_term_biases_the_energy():
    assert round(step_for(qubits=6, coherent=False).floor().energy_error, 5) == 6.5e-4
    assert abs(step_for(qubits=6).floor().energy_error) < 1e-8


@pytest.mark.parametrize(
    ("system", "beta", "energy_error", "distance"),
    [(ising(3), 1, 1.1e-3, 4e-4), (fully_connected(5), 1.5, 7.6e-3, 1.3e-3)],
)
def test_the_depolarising_stand_in_has_a_bias_in_proportion_to_delta(system, beta, energy_error, distance):
    lindbladian = Lindbladian(system, beta=beta)
    fine, coarse = (simulator_floor(lindbladian, delta=delta) for delta in (0.01, 0.1))
    assert (round(fine.energy_error, 4), round(fine.distance, 4)) == (energy_error, distance)
    assert [round(coarse[k] / fine[k]) for k in range(3)] == [10, 10, 10]


@pytest.mark.parametrize("delta", [1e-9, 1e-15])
def test_the_simulator_has_no_floor_as_delta_vanishes(delta):
    lindbladian = Lindbladian(System(random_hamiltonian(2), ising(2).couplings, "abcd"), beta=2, sigma_e=0.5)
    floor = simulator_floor(lindbladian, delta=delta)
    assert max(floor.distance, abs(floor.energy_error)) < 1e-6
    assert floor.acceptance_rate / delta == pytest.approx(lindbladian.transition_rate)


def test_the_operators_and_floor_are_those_of_the_literal_step():
    system = System(random_hamiltonian(2), ising(2).couplings, "abcd")
    step = WeakStep(system, FrequencyRegister(3, beta=1.3, sigma_e=0.7), delta=0.6)
    omega, *literal = literal_step(system.hamiltonian, beta=1.3, sigma_e=0.7, delta=0.6, register_qubits=3)
    for ours, theirs in zip((step.decay, step.transitions, step.errors), literal, strict=True):
        assert step.eigenvectors @ step.coherent_step @ ours @ step.eigenvectors.conj().T == pytest.approx(theirs)
    kraus = np.concatenate([operators.reshape(-1, 4, 4) for operators in literal])
    assert (kraus.conj().mT @ kraus).sum(axis=0) == pytest.approx(np.eye(4))

    state = np.eye(4) / 4
    for _ in range(1000):
        state = (kraus @ state @ kraus.conj().mT).sum(axis=0)
    weights = np.einsum("awij,jk,awik->w", literal[1], state, literal[1].conj()).real
    y = (omega + 1.3 * 0.7**2 / 2) ** np.array([[1], [3]])
    mean = np.average(y, axis=1, weights=weights)
    distance = math.sqrt(mean @ np.linalg.solve(np.cov(y, aweights=weights, ddof=0), mean))
    energy = np.trace(state @ system.hamiltonian).real - Lindbladian(system, beta=1.3).gibbs_energy
    assert step.floor() == pytest.approx((distance, energy, weights.sum()))


@pytest.mark.parametrize("qubits", [2, 3, 4])
def test_no_exchange_variance_is_that_of_a_frozen_system(qubits):
    step = step_for(System(np.diag([1, -1]), [np.diag([1, -1])], ["Z"]), qubits)
    weights = np.abs(step.transitions[0, :, 0, 0]) ** 2
    expected = np.average((step.register.omega + 0.5) ** 2, weights=weights)
    assert step.register.no_exchange_variance == pytest.approx(expected)


def test_a_fine_grid_has_the_continuous_no_exchange_variance():
    assert FrequencyRegister(8, beta=1).no_exchange_variance == pytest.approx(0.680, abs=1e-3)


def test_a_large_system_has_no_computed_floor():
    assert step_for(ising(6)).floor() is None
    assert simulator_floor(Lindbladian(ising(6), beta=1), delta=0.01) is None


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: step_for(qubits=1), "register_qubits"),
        (lambda: step_for(delta=1), "delta"),
        (lambda: step_for(midpoint=math.nan), "midpoint"),
        (lambda: step_for(ising(7), 8), "memory"),
        (lambda: step_for(System(np.eye(2), [np.diag([1, 0])], ["P"])), "P is not a unitary"),
        (lambda: FrequencyRegister(3, beta=-1), "beta"),
        (lambda: FrequencyRegister(3, beta=1, sigma_e=0), "sigma_e"),
        (lambda: simulator_floor(Lindbladian(ising(1), beta=1), delta=0), "delta"),
        (lambda: simulator_floor(Lindbladian(System(np.eye(2), [3 * np.eye(2)], "I"), beta=1), delta=0.1), "scale"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(InvalidInputError, match=cause):
        make()
