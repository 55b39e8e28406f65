"""The law of the trajectories, against density matrices under the literal Kraus operators.

The mean of |ψ⟩⟨ψ| times a weight for each event follows the channel with its transition branches so weighted. With
weights that depend on omega, the label and the step, this tests the joint law of the record and the final state.
"""

import copy
from functools import cache

import numpy as np
import pytest
from scipy.stats import kstest

from sampler_adapters.physics import Lindbladian, ising
from sampler_adapters.simulator.kernel import Kernel, haar_states, start_states
from tests.physics.literal import LiteralLindbladian, random_system

SYSTEM, BETA, SIGMA_E = random_system(4, seed=0), 2.0, 0.7
START = np.array([1, 1j, -1, 1]) / 2
SHOTS = 100_000
# About 900 means are compared in all, so a sound simulator passes 5 standard errors with probability 0.9995.
LIMIT = 5

# Each maps ω - C, the label and whether the step is in the first third to a weight.
WEIGHTS = [
    lambda offset, label, early: 1 + 0 * offset,
    lambda offset, label, early: np.exp(1j * offset),
    lambda offset, label, early: np.exp(1j * np.abs(offset) + 2j * label),
    lambda offset, label, early: np.where(early, 0 * offset, 1),
]


@cache
def simulated(delta, steps, scheme):
    lindbladian = Lindbladian(SYSTEM, beta=BETA, sigma_e=SIGMA_E)
    rng = np.random.default_rng(0)
    starts = start_states(lindbladian, START)(SHOTS, rng)
    shots = Kernel(lindbladian, delta=delta, scheme=scheme).advance(starts, steps, rng)
    return shots._replace(states=shots.states @ lindbladian.eigenvectors.T)


def largest_deviation(shots, literal, delta, steps):
    """In standard errors, over every weight and the real and imaginary part of every matrix entry."""
    early_steps = steps // 3
    projectors = (shots.states[:, :, None] * shots.states[:, None].conj()).reshape(SHOTS, -1)
    deviations = []
    for weight in WEIGHTS:
        expected = np.outer(START, START.conj()).ravel()
        for early, count in ((True, early_steps), (False, steps - early_steps)):
            step = literal.step(delta, weight(literal.omega - literal.center, np.arange(3)[:, None], early))
            expected = np.linalg.matrix_power(step, count) @ expected
        products = np.ones(SHOTS, complex)
        factors = weight(shots.omega - literal.center, shots.label, shots.step <= early_steps)
        np.multiply.at(products, shots.trajectory, factors)
        errors = (products[:, None] * projectors - expected).view(float)
        # The floor is for the imaginary part of the diagonal, which is rounding alone.
        deviations.append(np.abs(errors.mean(axis=0)) / (errors.std(axis=0) / np.sqrt(SHOTS) + 1e-9))
    return np.max(deviations)


@pytest.mark.parametrize(
    ("delta", "steps", "scheme"),
    [(delta, steps, "aggregate") for delta, steps in [(0.95, 1), (0.95, 3), (0.5, 40), (0.01, 500), (1e-6, 5_000_000)]]
    + [(0.95, 3, "direct"), (0.1, 50, "direct")],
)
def test_trajectories_have_the_law_of_the_literal_channel(delta, steps, scheme):
    literal = LiteralLindbladian(SYSTEM, BETA, SIGMA_E)
    assert largest_deviation(simulated(delta, steps, scheme), literal, delta, steps) < LIMIT


@pytest.mark.parametrize(
    "mistake",
    [
        lambda literal: {"coherent_term": 0 * literal.coherent_term},
        lambda literal: {"coherent_term": -literal.coherent_term},
        lambda literal: {"omega": -literal.omega},
        lambda literal: {"omega": 2 * literal.center - literal.omega},
        lambda literal: {"jumps": literal.jumps[[0, 2, 1]]},
    ],
    ids=["no B", "sign of B", "sign of omega", "omega mirrored about C", "labels swapped"],
)
def test_the_comparison_would_notice_a_mistake(mistake):
    literal = LiteralLindbladian(SYSTEM, BETA, SIGMA_E)
    wrong = copy.copy(literal)
    vars(wrong).update(mistake(literal))
    assert largest_deviation(simulated(0.01, 500, "aggregate"), wrong, 0.01, 500) > 2 * LIMIT


def test_omega_has_the_literal_distribution_and_no_grid():
    literal = LiteralLindbladian(SYSTEM, BETA, SIGMA_E)
    omega = np.sort(simulated(0.95, 1, "aggregate").omega)
    masses = (np.abs(literal.jumps @ START) ** 2).sum(axis=(0, 2))
    quantiles = np.interp(omega, literal.omega, (masses.cumsum() - masses / 2) / masses.sum())
    # Kolmogorov's statistic passes 2.2 with probability 1e-4.
    assert np.abs(quantiles - np.linspace(0, 1, len(omega))).max() * np.sqrt(len(omega)) < 2.2
    assert np.diff(omega).min() > 0


def test_omega_has_its_exact_distribution_over_hundreds_of_panels():
    system, sigma_e, rng = random_system(11, seed=1), 0.01, np.random.default_rng(0)
    (energies, vectors), start = np.linalg.eigh(system.hamiltonian), np.full(11, 11**-0.5)
    lindbladian = Lindbladian(system, beta=BETA, sigma_e=sigma_e)
    assert len(lindbladian.jumps.expansion.midpoints) > 200
    bohr, grid = np.subtract.outer(energies, energies), np.linspace(-1, 1, 20_001) * (np.ptp(energies) + 8 * sigma_e)
    filters = np.exp(-((grid[:, None, None] - bohr) ** 2) / (4 * sigma_e**2))
    entries = vectors.conj().T @ system.couplings @ vectors * (vectors.conj().T @ start)
    masses = (np.abs(np.einsum("wij,aij->wai", filters, entries)) ** 2).sum(axis=(1, 2))
    masses *= np.exp(-BETA * np.maximum(grid + BETA * sigma_e**2 / 2, 0))
    omega = Kernel(lindbladian, delta=0.95).advance(start_states(lindbladian, start)(20_000, rng), 1, rng).omega
    assert kstest(omega, lambda x: np.interp(x, grid, (masses.cumsum() - masses / 2) / masses.sum())).pvalue > 1e-4


def test_each_trajectory_stops_at_its_own_horizon():
    lindbladian, rng = Lindbladian(ising(2), beta=0), np.random.default_rng(0)
    starts = haar_states(lindbladian, 20_000, rng)
    horizons = np.arange(len(starts)) % 5
    # At beta = 0, R = 1: all but one step in 1e12 is a transition.
    shots = Kernel(lindbladian, delta=1 - 1e-12).advance(starts, horizons, rng)
    np.testing.assert_array_equal(shots.trajectory, np.arange(len(starts)).repeat(horizons))
    np.testing.assert_array_equal(shots.step, np.concatenate([np.arange(1, horizon + 1) for horizon in horizons]))
    np.testing.assert_array_equal(shots.states[::5], starts[::5])
    np.testing.assert_allclose(np.linalg.norm(shots.states, axis=1), 1)


def test_random_starts_have_the_haar_moments():
    states = haar_states(Lindbladian(ising(2), beta=1), SHOTS, np.random.default_rng(0))
    fourth = np.abs(states) ** 4
    assert np.abs(states.T @ states.conj() / SHOTS - np.eye(4) / 4).max() < LIMIT * 0.25 / np.sqrt(SHOTS)
    # 2 / (d (d + 1)). Real random states would give 1/8.
    assert np.abs(fourth.mean(axis=0) - 1 / 10).max() < LIMIT * fourth.std() / np.sqrt(SHOTS)
