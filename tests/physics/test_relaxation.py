import numpy as np
import pytest
import qutip
from scipy.linalg import expm

from sampler_adapters.physics import Lindbladian, Relaxation, System, fully_connected, ising
from tests.physics.literal import LiteralLindbladian, dagger, random_system
from tests.physics.reference import CASES

# The distance at 0, the relaxation time and the distance then, from a separate NumPy model. See remake.py.
RELAXATIONS = {
    (ising, 3, 1.0): (0.1545746, 23.55184, 0.0003586883),
    (ising, 3, 0.5): (0.08748247, 14.91932, 0.0003586064),
    (ising, 3, 1.5): (0.2117724, 32.64023, 0.000402292),
    (ising, 5, 0.5): (0.03703589, 20.62434, 0.0002173079),
    (ising, 5, 1.5): (0.09101031, 50.84153, 0.0001828431),
    (ising, 7, 0.5): (0.01976801, 26.45766, 0.0001556383),
    (ising, 7, 1.5): (0.0488478, 61.89214, 0.0001285557),
    (fully_connected, 3, 0.5): (0.08748247, 14.91932, 0.0003586064),
    (fully_connected, 3, 1.5): (0.2117724, 32.64023, 0.000402292),
    (fully_connected, 5, 0.5): (0.06192174, 27.95338, 0.0002118272),
    (fully_connected, 5, 1.5): (0.1459461, 88.03771, 0.0001698263),
    (fully_connected, 7, 0.5): (0.04806349, 42.09495, 0.0001470059),
    (fully_connected, 7, 1.5): (0.1118062, 164.8663, 9.696503e-05),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_relaxation_matches_the_reference(case):
    relaxation = Relaxation(case.lindbladian())
    time = relaxation.relaxation_time()
    found = relaxation.distance(0), time, relaxation.distance(time)
    assert found == pytest.approx(RELAXATIONS[case.model, case.qubits, case.beta], rel=1e-4)
    assert relaxation.marginal_covariance[np.triu_indices(2)] == pytest.approx(case.covariance, rel=1e-4)


def test_the_window_distances_match_a_literal_integral():
    literal = LiteralLindbladian(ising(3), beta=1, sigma_e=1)
    flat, identity = literal.jumps.reshape(-1, 64), np.eye(8)
    drift = -1j * literal.coherent_term - literal.rate_operator / 2
    generator = (flat.T @ flat.conj()).reshape(8, 8, 8, 8).transpose(0, 2, 1, 3).reshape(64, 64)
    generator = generator + np.kron(drift, identity) + np.kron(identity, drift.conj())
    effects, u = (dagger(literal.jumps) @ literal.jumps).sum(axis=0), literal.omega - literal.center
    # The last column of this matrix's exponential is the integral of the state.
    integrating = np.block([[generator, identity.reshape(-1, 1)], [np.zeros((1, 65))]])
    relaxation = Relaxation(Lindbladian(ising(3), beta=1))
    for time in (1, 2, 4, 8, 16, 32):
        pooled = (expm(time * integrating) - expm(time / 2 * integrating))[:64, 64].reshape(8, 8)
        mean = np.average([u, u**3], axis=1, weights=np.einsum("nij,ji->n", effects, pooled).real)
        expected = np.sqrt(mean @ np.linalg.solve(relaxation.marginal_covariance, mean))
        assert relaxation.distance(time / 2, time) == pytest.approx(expected, abs=1e-6)


def mesolve(hamiltonian, jumps, start, times):
    solved = qutip.mesolve(
        qutip.Qobj(hamiltonian),
        qutip.Qobj(np.outer(start, start.conj())),
        [0, *times],
        [qutip.Qobj(jump) for jump in jumps],
        options={"atol": 1e-11, "rtol": 1e-10},
    )
    return [state.full() for state in solved.states[1:]]


def test_it_agrees_with_qutip_on_a_complex_system():
    system, start, times = random_system(4, seed=3), np.array([0.6, 0, 0.8j, 0]), [0.3, 2, 15]
    literal = LiteralLindbladian(system, beta=1.3, sigma_e=0.7)
    # The thousands of operators on the literal grid span few dimensions, and any basis of those is the same channel.
    _, values, vectors = np.linalg.svd(literal.jumps.reshape(-1, 16), full_matrices=False)
    expected = mesolve(literal.coherent_term, (values[:, None] * vectors).reshape(-1, 4, 4), start, times)
    relaxation = Relaxation(Lindbladian(system, beta=1.3, sigma_e=0.7), start)
    np.testing.assert_allclose([relaxation.state(time) for time in times], expected, atol=1e-6)


@pytest.mark.parametrize("system", [ising(3), ising(2, field=0), random_system(4, seed=1)])
def test_the_davies_limit_agrees_with_qutip_also_with_degenerate_levels(system):
    energies, vectors = np.linalg.eigh(system.hamiltonian)
    levels = np.unique(energies.round(9))
    projectors = [(v := vectors[:, np.isclose(energies, level, atol=1e-8)]) @ v.conj().T for level in levels]
    pairs = [
        (round(a - b, 7), p, q)
        for a, p in zip(levels, projectors, strict=True)
        for b, q in zip(levels, projectors, strict=True)
    ]
    jumps = [
        np.exp(-0.8 * max(nu, 0) / 2) * sum(p @ coupling @ q for gap, p, q in pairs if gap == nu)
        for nu in {gap for gap, _, _ in pairs}
        for coupling in system.couplings
    ]
    start = np.exp(1j * np.arange(system.dimension) ** 2) / np.sqrt(system.dimension)
    relaxation = Relaxation(Lindbladian(system, beta=0.8, sigma_e=0), start)
    expected = mesolve(0 * system.hamiltonian, jumps, start, [1, 10])
    np.testing.assert_allclose([relaxation.state(1), relaxation.state(10)], expected, atol=1e-6)


def test_a_small_basis_restarts_to_the_same_evolution(monkeypatch):
    lindbladian, start = Lindbladian(random_system(8, seed=0), beta=2, sigma_e=0.3), np.eye(8)[3]
    whole = Relaxation(lindbladian, start).state(40)
    monkeypatch.setattr("sampler_adapters.physics.evolution.relaxation._LARGEST_BASIS", 10)
    np.testing.assert_allclose(Relaxation(lindbladian, start).state(40), whole, atol=1e-8)


def test_a_sampler_that_exchanges_no_energy_never_relaxes():
    classical = ising(3, field=0)
    frozen = Lindbladian(System(classical.hamiltonian, classical.couplings[1::2], classical.labels[1::2]), beta=1)
    relaxation = Relaxation(frozen, frozen.eigenvectors[:, -1])
    assert (relaxation.relaxation_time(), round(relaxation.energy_error(1e6), 2)) == (None, 0.74)
    assert relaxation.distance(0) < 1e-9
