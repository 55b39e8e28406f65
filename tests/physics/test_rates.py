"""Every rate, on random complex Hamiltonians."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from monitor_service import InvalidInputError, RunConfig
from monitor_service.rule.guards.exchange import no_exchange_variance
from sampler_adapters.physics import (
    Lindbladian,
    Relaxation,
    custom_rate,
    gaussian,
    gaussian_mixture,
    glauber,
    ising,
    metropolis,
)
from tests.physics.literal import dagger, random_system

RATES = {
    "metropolis": lambda beta, sigma_e: metropolis(),
    "gaussian": lambda beta, sigma_e: gaussian(0.8),
    "narrow gaussian": lambda beta, sigma_e: gaussian(0.1),
    "glauber": lambda beta, sigma_e: glauber(0.3),
    "mixture": lambda beta, sigma_e: gaussian_mixture([0.2, 1.5], [1, 3]),
    "fermi": lambda beta, sigma_e: custom_rate(lambda omega: 1 / (1 + np.exp(beta * (omega + beta * sigma_e**2 / 2)))),
}


def superoperator(apply, dimension=4):
    """A map on all matrices, from its action on Hermitian ones."""
    units = np.eye(dimension**2).reshape(-1, dimension, dimension)
    images = [apply((e + e.T) / 2) + 1j * apply((e - e.T) / 2j) for e in units]
    return np.reshape(images, (dimension**2, -1)).T


@pytest.mark.parametrize("name", RATES)
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0, 0.4, 3]), st.sampled_from([0, 0.02, 0.5, 2]))
def test_the_generator_is_in_detailed_balance(name, seed, beta, sigma_e):
    lindbladian = Lindbladian(random_system(4, seed), beta=beta, sigma_e=sigma_e, rate=RATES[name](beta, sigma_e))
    generator, weights = superoperator(lindbladian.apply), lindbladian.gibbs_weights
    small = 1e-7 * np.abs(generator).max()
    assert np.abs(generator @ np.diag(weights).ravel()).max() < small
    assert np.abs(np.eye(4).ravel() @ generator).max() < small
    # KMS: L is Hermitian once it is conjugated with X -> ρ^(1/4) X ρ^(1/4).
    roots = np.outer(weights, weights).ravel() ** 0.25
    balanced = generator * roots / roots[:, None]
    assert np.abs(balanced - dagger(balanced)).max() < 10 * small

    u = lindbladian.jumps.offsets
    density = lindbladian.equilibrium_density(lindbladian.center + u)
    np.testing.assert_allclose(
        density, lindbladian.equilibrium_density(lindbladian.center - u), atol=1e-9 * density.max()
    )
    quadrature = lindbladian.jumps.expansion.weights.ravel() if sigma_e else 1
    record = lindbladian.jumps.record(np.diag(weights)) / lindbladian.transition_rate
    np.testing.assert_allclose(record, density * quadrature, atol=1e-6)
    assert (density * quadrature).sum() == pytest.approx(1, abs=1e-8)

    # The decay, the transitions and what is left for the error branch add up to the identity, with none negative.
    delta, rates = 0.3, lindbladian.rate_operator
    decay = np.eye(4) - (1 - np.sqrt(1 - delta)) * rates
    transitions = (np.eye(4).ravel() @ superoperator(lindbladian.jumps.transfer)).reshape(4, 4).T
    left = np.eye(4) - decay @ decay - delta * transitions
    np.testing.assert_allclose(left, (1 - np.sqrt(1 - delta)) ** 2 * (rates - rates @ rates), atol=1e-12)
    assert np.linalg.eigvalsh(left)[0] > -1e-9


def test_the_gaussian_rate_is_the_papers():
    beta, sigma_e, width, omega = 1.3, 0.6, 0.9, np.linspace(-3, 3, 7)
    shift, center = beta * (width**2 + sigma_e**2) / 2, -beta * sigma_e**2 / 2
    assert gaussian(width).log(omega - center, beta, center) == pytest.approx(-((omega + shift) ** 2) / (2 * width**2))


@pytest.mark.parametrize("u", [-2.0, 0.0, 0.3, 3.0])
def test_the_glauber_like_rate_is_a_mixture_of_gaussians_that_ends_in_metropolis(u):
    mixed = quad(lambda w: 1.3 / np.sqrt(2 * np.pi) * np.exp(gaussian(w).log(np.array(u), 1.3, 0)), 0.5, 60)[0]
    assert np.exp(glauber(0.5).log(np.array(u), 1.3, 0)) == pytest.approx(mixed, rel=1e-7)
    assert glauber(1e-9).log(np.array(u), 1.3, 0) == pytest.approx(-1.3 * max(u, 0), abs=1e-8)


def test_a_rate_with_no_name_tells_the_monitor_its_variance():
    unnamed = Lindbladian(ising(2), beta=1.5, sigma_e=0.7, rate=gaussian_mixture([0.9])).settings
    named = Lindbladian(ising(2), beta=1.5, sigma_e=0.7, rate=gaussian(0.9)).settings
    assert no_exchange_variance(RunConfig(**unnamed)) == pytest.approx(no_exchange_variance(RunConfig(**named)))


@pytest.mark.parametrize("sigma_e", [0, 1])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda omega: np.exp(-2 * np.maximum(omega, 0)), "breaks γ"),
        (lambda omega: np.exp(-omega / 2), "must lie from 0 to 1"),
        (lambda omega: omega * np.nan, "must lie from 0 to 1"),
        (lambda omega: 0.5, "for each omega"),
    ],
)
def test_a_bad_rate_is_refused(function, message, sigma_e):
    with pytest.raises(InvalidInputError, match=message):
        Lindbladian(ising(2), beta=1, sigma_e=sigma_e, rate=custom_rate(function))


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize(("beta", "sigma_e"), [(1, 1e-7), (300, 1e-4), (1e4, 0), (200, 0.1), (1e6, 1e-3)])
def test_small_sigma_e_and_large_beta_do_not_overflow(name, beta, sigma_e):
    lindbladian = Lindbladian(ising(3), beta=beta, sigma_e=sigma_e, rate=RATES[name](beta, sigma_e))
    assert np.isfinite(lindbladian.apply(np.eye(8) / 8)).all()
    assert np.abs(lindbladian.apply(np.diag(lindbladian.gibbs_weights))).max() < 1e-6


def test_a_small_sigma_e_approaches_the_davies_limit():
    near, limit = (Relaxation(Lindbladian(ising(3), beta=1, sigma_e=sigma_e)) for sigma_e in (1e-5, 0))
    np.testing.assert_allclose(near.state(5), limit.state(5), atol=1e-5)
    np.testing.assert_allclose(near.marginal_covariance, limit.marginal_covariance, rtol=1e-4)
