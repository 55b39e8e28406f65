"""The errors of the compiled loop's tables, which are far too small for sampling to show."""

import numba
import numpy as np
import pytest

from sampler_adapters.physics import Lindbladian, fully_connected, ising
from sampler_adapters.simulator import trajectory_loop
from sampler_adapters.simulator.kernel import continuous_branches, haar_states
from sampler_adapters.simulator.step_tables import STRIP, decay_table, pad, to_strips
from tests.physics.literal import random_system

CASES = {
    "padded": lambda: Lindbladian(random_system(11, seed=0), beta=1),
    "chain": lambda: Lindbladian(ising(6), beta=1),
    "connected": lambda: Lindbladian(fully_connected(5), beta=1.5),
    "complex": lambda: Lindbladian(random_system(37, seed=0), beta=2, sigma_e=0.5),
    "cold": lambda: Lindbladian(ising(3), beta=30, sigma_e=0.2),
}


@pytest.fixture(scope="module", params=CASES)
def lindbladian(request):
    return CASES[request.param]()


@numba.njit
def multiply(operand, operators, which, image):
    trajectory_loop._multiply(operand, operators, which, image)


def product(operators, which, state, count):
    """With `count` operators side by side, as the compiled loop takes it."""
    dimension, state = len(state), pad(state)
    operand = np.array([[*state.real, *-state.imag], [*state.imag, *state.real]], np.float32)
    image = np.empty((2, STRIP * (operators.starts.shape[1] - 1)), np.float32)
    multiply(operand, operators, which, image)
    return (image[0] + 1j * image[1]).astype(complex)[: count * len(state)].reshape(count, -1)[:, :dimension]


def test_the_dropped_terms_leave_every_levels_rate_and_moments(lindbladian):
    jumps, rank = lindbladian.jumps, len(continuous_branches(lindbladian, 0).terms[0])
    basis, weights = jumps.expansion.basis.reshape(len(jumps.offsets), -1), jumps.expansion.weights.ravel()
    gram = np.einsum("akij,alij->jkl", jumps.operators, jumps.operators.conj(), optimize=True).real
    kept, whole = (weights * np.vecdot(basis[:, :k] @ gram[:, :k, :k], basis[:, :k]) for k in (rank, None))
    assert np.abs(kept.sum(axis=1) / whole.sum(axis=1) - 1).max() < 1e-6
    for power in (1, 2, 3):
        # In standard deviations of one event, which is the unit of a tolerance.
        spread = np.sqrt(whole @ jumps.offsets ** (2 * power) * whole.sum(axis=1))
        assert np.abs((kept - whole) @ jumps.offsets**power / spread).max() < 2e-5


def test_a_transition_is_right_to_single_precision(lindbladian):
    operators, state = lindbladian.jumps.operators, haar_states(lindbladian, 1, np.random.default_rng(0))[0]
    strips = to_strips(operators, np.isrealobj(operators))
    for label, terms in enumerate(operators):
        image = product(strips, label, state, len(terms))
        assert np.linalg.norm(image - terms @ state) < 1e-6 * np.linalg.norm(terms @ state)


@pytest.mark.parametrize("delta", [0.5, 1e-5])
def test_every_power_of_the_decay_is_right_to_single_precision(lindbladian, delta):
    change, state = -delta * lindbladian.rate_operator, haar_states(lindbladian, 1, np.random.default_rng(0))[0]
    table = decay_table(change, bits=20, real=np.isrealobj(change))
    values, vectors = np.linalg.eigh(change)
    assert table.base * table.units[-1] > table.longest == 2**20 - 1
    for place, (unit, ceiling) in enumerate(zip(table.units, table.ceilings, strict=True)):
        for multiple, image in enumerate(product(table.changes, place, state, table.base - 1), 1):
            expected = vectors * np.expm1(multiple * unit * np.log1p(values)) @ vectors.conj().T @ state
            assert np.linalg.norm(image - expected) < 1e-6 * np.linalg.norm(expected)
            assert np.linalg.norm(state + expected) ** 2 <= ceiling + 1e-12
