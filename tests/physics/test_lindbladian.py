import numpy as np
import pytest
from scipy.special import log_ndtr

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, System, ising
from tests.physics.literal import LiteralLindbladian, dagger, random_system
from tests.physics.reference import CASES


def record_moments(lindbladian, populations):
    """The mean and second moments of (ω - C, (ω - C)³) in a state that is diagonal in energy."""
    expansion = lindbladian.jumps.expansion
    terms = np.moveaxis(lindbladian.jumps.operators * np.sqrt(populations), 1, 0).reshape(expansion.rank, -1)
    density = expansion.weights * np.vecdot(expansion.basis @ (terms @ dagger(terms)).real, expansion.basis)
    density = density.ravel() / density.sum()
    features = expansion.nodes.ravel() ** np.array([[1], [3]])
    return features @ density, (features * density) @ features.T


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_equilibrium_matches_the_reference(case):
    lindbladian = case.lindbladian()
    mean, covariance = record_moments(lindbladian, lindbladian.gibbs_weights)
    shift, _ = record_moments(lindbladian, np.ones(2**case.qubits))
    assert lindbladian.center == -case.beta / 2
    assert lindbladian.gibbs_energy == pytest.approx(case.gibbs_energy, rel=1e-8)
    assert lindbladian.transition_rate == pytest.approx(case.transition_rate, rel=1e-8)
    assert mean == pytest.approx([0, 0], abs=1e-6)
    assert covariance[np.triu_indices(2)] == pytest.approx(case.covariance, rel=1e-6)
    assert np.sqrt(shift @ np.linalg.solve(covariance, shift)) == pytest.approx(case.maximally_mixed_distance, rel=1e-5)


@pytest.mark.parametrize("system", [ising(3), random_system(6, seed=0)], ids=["ising", "complex"])
@pytest.mark.parametrize(("beta", "sigma_e"), [(0, 1), (1, 1), (3, 0.3), (2, 0.04), (6, 2)])
def test_the_gibbs_state_is_stationary_only_with_the_coherent_term(system, beta, sigma_e):
    lindbladian = Lindbladian(system, beta=beta, sigma_e=sigma_e)
    state = np.diag(lindbladian.gibbs_weights)
    rates, coherent, jumps = lindbladian.rate_operator, lindbladian.coherent_term, lindbladian.jumps.operators
    dissipation = (jumps @ state @ dagger(jumps)).sum(axis=(0, 1)) - (rates @ state + state @ rates) / 2
    rotation = -1j * (coherent @ state - state @ coherent)
    assert np.abs(dissipation + rotation).max() < 1e-9 * lindbladian.transition_rate
    if beta * sigma_e > 0.5:
        assert np.abs(dissipation).max() > 1e-4 * lindbladian.transition_rate


def test_operators_match_the_literal_integrals():
    system = random_system(4, seed=1)
    lindbladian, literal = Lindbladian(system, beta=2, sigma_e=0.6), LiteralLindbladian(system, 2, 0.6)
    vectors = lindbladian.eigenvectors
    # The literal midpoint rule is good to about its spacing squared, over 24.
    np.testing.assert_allclose(vectors @ lindbladian.rate_operator @ dagger(vectors), literal.rate_operator, atol=2e-7)
    np.testing.assert_allclose(vectors @ lindbladian.coherent_term @ dagger(vectors), literal.coherent_term, atol=2e-7)


@pytest.mark.parametrize(("beta", "sigma_e"), [(1, 1), (10, 1), (40, 1), (100, 0.2), (200, 0.05)])
def test_the_rarest_transitions_keep_their_relative_accuracy(beta, sigma_e):
    system = random_system(8, seed=2)
    lindbladian = Lindbladian(system, beta=beta, sigma_e=sigma_e)
    bohr = np.subtract.outer(lindbladian.energies, lindbladian.energies)
    half = beta * sigma_e / 2
    exact = np.exp(np.logaddexp(log_ndtr(-half - bohr / sigma_e), log_ndtr(bohr / sigma_e - half) - beta * bohr))
    couplings = dagger(lindbladian.eigenvectors) @ system.couplings @ lindbladian.eigenvectors
    rates = (np.abs(lindbladian.jumps.operators) ** 2).sum(axis=1)
    np.testing.assert_allclose(rates, np.abs(couplings) ** 2 * exact, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("beta", [1e3, 1e30, 1.7e308])
def test_large_beta_does_not_overflow(beta):
    lindbladian = Lindbladian(ising(3), beta=beta)
    assert lindbladian.gibbs_energy == pytest.approx(lindbladian.energies[0])
    assert lindbladian.transition_rate == 0
    assert np.isfinite(lindbladian.coherent_term).all()


@pytest.mark.parametrize(
    ("field", "value"),
    [("beta", value) for value in (-1, np.nan, np.inf, "1")]
    + [("sigma_e", value) for value in (-1, np.nan, np.inf, 1e200, 1e-20)],
)
def test_bad_parameters_are_refused(field, value):
    with pytest.raises(InvalidInputError, match=f"^{field} is") as refusal:
        Lindbladian(ising(3), **{"beta": 1, field: value})
    assert refusal.value.field == field


def test_a_center_that_overflows_is_refused():
    with pytest.raises(InvalidInputError, match="overflows"):
        Lindbladian(ising(3), beta=1e308, sigma_e=10)


def test_jump_operators_too_large_for_memory_are_refused():
    system = System(np.diag(np.linspace(0, 1, 512)), [np.eye(512) / 2] * 4, list("abcd"))
    with pytest.raises(InvalidInputError, match="GiB of memory"):
        Lindbladian(system, beta=1, sigma_e=0.0125).apply(np.eye(512))
