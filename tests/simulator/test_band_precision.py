"""The parts of the banded loop against dense matrices, to errors that are far too small for sampling to show."""

import numba
import numpy as np
import pytest

from sampler_adapters.physics import Lindbladian, mixed_field_ising
from sampler_adapters.simulator import banded_loop
from sampler_adapters.simulator.kernel import Kernel, haar_states
from tests.physics.literal import random_system

DELTA = 0.02
CASES = {
    "narrow": (mixed_field_ising(6).system, 0.3, 3),
    "ring": (mixed_field_ising(6).system, 1, 0.5),
    "very wide": (mixed_field_ising(6).system, 1, 0.002),
    "cold": (mixed_field_ising(6).system, 6, 1),
    "complex and padded": (random_system(43, seed=1), 2, 0.1),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    system, beta, sigma_e = CASES[request.param]
    lindbladian = Lindbladian(system, beta=beta, sigma_e=sigma_e)
    return lindbladian, Kernel(lindbladian, delta=DELTA), (lindbladian.energies - lindbladian.energies[0]) / sigma_e


@numba.njit
def run_of_decays(decay, state, most, threshold, hazard, operand, image):
    return banded_loop._decay(decay, state, most, threshold, hazard, operand, image)


@numba.njit
def jump(blocks, levels, reach, label, omega, scratch):
    banded_loop._jump(blocks, levels, reach, label, omega, scratch)


def test_a_run_of_decays_ends_where_the_norm_meets_its_threshold_whatever_the_estimate(case):
    (lindbladian, kernel, levels), rng, most = case, np.random.default_rng(0), 255
    angles, axes = np.linalg.eigh(DELTA * lindbladian.coherent_term)
    damped = np.eye(len(levels)) - (1 - np.sqrt(1 - DELTA)) * lindbladian.rate_operator
    step = axes * np.exp(-1j * angles) @ axes.conj().T @ damped
    states = [haar_states(lindbladian, 1, rng)[0]]
    for _ in range(most):
        states.append(step @ states[-1])
    norms, scratch = np.linalg.norm(states, axis=1) ** 2, banded_loop._scratch(*kernel._tables)
    for steps in (0, 1, 2, 31, 32, 100, most - 1, most):
        threshold = norms[steps : steps + 2].mean() if steps < most else 0.0
        for hazard in (0.0, 1e-4, 0.01, 10.0):
            parts = kernel.split(states[0][None])
            taken = run_of_decays(kernel._tables[0], parts[0], most, threshold, hazard, scratch.operand, scratch.image)
            assert taken == steps
            assert np.linalg.norm(kernel.join(parts)[0] - states[steps]) < 1e-6


def test_a_jump_applies_the_filtered_coupling(case):
    (lindbladian, kernel, levels), rng = case, np.random.default_rng(0)
    bands, scratch, bohr = kernel._tables[1], banded_loop._scratch(*kernel._tables), np.subtract.outer(levels, levels)
    state = haar_states(lindbladian, 1, rng)[0]
    scratch.source[:2, : len(levels)] = state.real, state.imag
    for frequency in (bohr.min(), bohr.max(), *rng.choice(bohr.ravel(), 20)):
        label, omega = int(rng.integers(len(lindbladian.couplings))), frequency + rng.normal()
        jump(bands.blocks, bands.rows.levels, bands.rows.reach, label, omega, scratch)
        expected = lindbladian.couplings[label] * np.exp(-((bohr - omega) ** 2) / 4) @ state
        found = (scratch.filtered[0] + 1j * scratch.filtered[1])[: len(levels)]
        left_out = 1e-7 * np.sqrt(lindbladian.rate_operator.diagonal().real.min())
        assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected) + left_out


def test_no_state_can_pass_the_bound_of_the_proposals(case):
    lindbladian, kernel, levels = case
    weights = kernel._tables[1].rows.entries[:, :, 0, : len(levels)].astype(float)
    squares = np.abs(lindbladian.couplings) ** 2
    points = (levels + np.random.default_rng(0).normal(size=(30, len(levels)))).ravel()
    # The most that the density can be over its bound, by label, row and E_i - ω. It is near 1 if the bound is tight.
    shares = np.divide(squares, weights, out=np.zeros(squares.shape), where=squares > 1e-30)
    worst = shares @ np.exp(-((levels[:, None] - points) ** 2) / 4)
    assert 0.99 < worst.max() <= 1
