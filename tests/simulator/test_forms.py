"""Every form of the sampler, against a channel that is built here from its Kraus operators."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import ks_2samp

from monitor_service import InvalidInputError, RunConfig
from sampler_adapters import physics
from sampler_adapters.physics import Lindbladian, Relaxation, System, fully_connected, ising
from sampler_adapters.simulator import simulate_chain, simulate_shots, simulator_floor, simulator_settings
from sampler_adapters.simulator.kernel import Kernel, start_states
from sampler_adapters.weak_measurement import WeakStep
from tests.physics.literal import dagger, random_system

SHOTS = 40_000
# About 3,000 means are compared in all, so a sound simulator passes 5 standard errors with probability 0.998.
LIMIT = 5


def twisted(system):
    """The same system in a random complex basis."""
    basis = np.linalg.eigh(random_system(system.dimension, seed=1).hamiltonian)[1]
    return System(basis @ system.hamiltonian @ dagger(basis), basis @ system.couplings @ dagger(basis), system.labels)


def mixed_start(dimension):
    vectors = np.random.default_rng(2).standard_normal((dimension, 4)).view(complex)
    return vectors @ dagger(vectors) / np.linalg.norm(vectors) ** 2


class Channel:
    """In the eigenbasis. `transitions[a, n]` has the frequency `omega[n]`, and `errors` of None depolarise."""

    def __init__(self, lindbladian, delta, register_qubits=None):
        beta, sigma_e, center = lindbladian.beta, lindbladian.sigma_e, lindbladian.center
        bohr = np.subtract.outer(lindbladian.energies, lindbladian.energies)
        self.errors = None
        if register_qubits:
            step = WeakStep.of(lindbladian, register_qubits, delta=delta)
            self.omega, self.transitions, self.errors = step.register.omega, step.transitions, step.errors
        else:
            if sigma_e:
                self.omega = center + (np.arange(-600, 600) + 0.5) * 0.01
                window = np.exp(-((self.omega[:, None, None] - bohr) ** 2) / (4 * sigma_e**2))
                window *= np.sqrt(0.01 / (sigma_e * np.sqrt(2 * np.pi)))
            else:
                self.omega = np.unique(bohr.round(9))
                window = np.abs(self.omega[:, None, None] - bohr) < 1e-8
            rate = np.exp(lindbladian.rate.log(self.omega - center, beta, center))
            self.transitions = lindbladian.couplings[:, None] * np.sqrt(delta * rate)[:, None, None] * window
        self.rates = (dagger(self.transitions) @ self.transitions).sum(axis=(0, 1)) / delta
        self.rotation = expm(delta / 2 * np.tanh(beta * bohr / 4) * self.rates)
        self.delta = delta

    def matrix(self, weights=1.0):
        one = np.eye(len(self.rates))
        decay = one - (1 - np.sqrt(1 - self.delta)) * self.rates
        weighted = np.asarray(weights)[..., None, None] * self.transitions
        total = np.einsum("anij,ankl->ikjl", weighted, self.transitions.conj(), optimize=True).reshape(one.size, -1)
        if self.errors is None:
            total = total + np.outer(one / len(one), (one - decay @ decay - self.delta * self.rates).T)
        else:
            total = total + sum(np.kron(error, error.conj()) for error in self.errors.reshape(-1, *one.shape))
        return np.kron(self.rotation, self.rotation.conj()) @ (total + np.kron(decay, decay.conj()))


def deviation(samples, expected):
    """The largest, in standard errors. The floor is for entries that are rounding alone."""
    errors = np.ascontiguousarray(samples - expected).view(float)
    return (np.abs(errors.mean(axis=0)) / (errors.std(axis=0) / np.sqrt(len(errors)) + 1e-7)).max()


def projectors(states):
    return (states[:, :, None] * states[:, None].conj()).reshape(len(states), -1)


def shots_of(lindbladian, steps, **options):
    rng = np.random.default_rng(0)
    starts = start_states(lindbladian, mixed_start(lindbladian.system.dimension))(SHOTS, rng)
    return Kernel(lindbladian, **options).advance(starts, steps, rng)


def largest_deviation(shots, lindbladian, channel, steps):
    """Of the final state, and of its product with a phase for each event's omega and label."""
    start = dagger(lindbladian.eigenvectors) @ mixed_start(len(channel.rates)) @ lindbladian.eigenvectors
    labels, deviations = np.arange(len(channel.transitions))[:, None], []
    for by_omega, by_label in ((0, 0), (1, 0.1)):
        matrix = channel.matrix(np.exp(1j * (by_omega * channel.omega + by_label * labels)))
        phases = np.bincount(shots.trajectory, by_omega * shots.omega + by_label * shots.label, SHOTS)
        samples = np.exp(1j * phases)[:, None] * projectors(shots.states)
        deviations.append(deviation(samples, np.linalg.matrix_power(matrix, steps) @ start.ravel()))
    return max(deviations)


RANDOM = random_system(4, seed=0)
FORMS = {
    "real": (ising(3), {}, None),
    "gaussian": (RANDOM, {"rate": physics.gaussian(0.8)}, None),
    "glauber": (RANDOM, {"rate": physics.glauber(0.5)}, None),
    "mixture": (RANDOM, {"rate": physics.gaussian_mixture([0.5, 2])}, None),
    "custom": (RANDOM, {"rate": physics.custom_rate(lambda omega: 1 / (1 + np.exp(2 * (omega + 0.49))))}, None),
    "panels with gaps": (ising(1), {"sigma_e": 0.04}, None),
    "Davies": (RANDOM, {"sigma_e": 0, "rate": physics.glauber(0.5)}, None),
    "Davies, degenerate": (fully_connected(3), {"sigma_e": 0}, None),
    "Davies, degenerate and complex": (twisted(ising(2, field=0)), {"sigma_e": 0}, None),
    "register": (twisted(ising(2)), {}, 3),
    "register, gaussian": (ising(2), {"rate": physics.gaussian(0.8)}, 2),
}


def form(name):
    system, options, register_qubits = FORMS[name]
    return Lindbladian(system, **{"beta": 2, "sigma_e": 0.7} | options), register_qubits


@pytest.mark.parametrize("name", FORMS)
def test_the_record_and_the_final_state_follow_the_channel(name):
    lindbladian, register_qubits = form(name)
    shots = shots_of(lindbladian, 6, delta=0.8, register_qubits=register_qubits)
    channel = Channel(lindbladian, 0.8, register_qubits)
    assert largest_deviation(shots, lindbladian, channel, 6) < LIMIT
    if register_qubits or not lindbladian.sigma_e:
        assert np.abs(np.unique(shots.omega)[:, None] - channel.omega).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("name", FORMS)
def test_the_floor_is_that_of_the_channel(name):
    lindbladian, register_qubits = form(name)
    channel, dimension = Channel(lindbladian, 0.3, register_qubits), lindbladian.system.dimension
    state = (np.linalg.matrix_power(channel.matrix(), 10**5) @ np.eye(dimension).ravel()).reshape(dimension, -1)
    state /= state.trace()
    masses = np.einsum("anij,anij->n", channel.transitions @ state, channel.transitions.conj()).real
    moments = (channel.omega - lindbladian.center) ** np.array([[1], [3]])
    mean = moments @ masses / masses.sum()
    distance = np.sqrt(mean @ np.linalg.pinv(np.cov(moments, aweights=masses.clip(0), ddof=0), 1e-10) @ mean)
    energy_error = state.diagonal().real @ lindbladian.energies - lindbladian.gibbs_energy
    floor = simulator_floor(lindbladian, delta=0.3, register_qubits=register_qubits)
    assert floor == pytest.approx((distance, energy_error, masses.sum()), rel=1e-3)


def test_the_exact_errors_are_told_from_the_stand_in():
    lindbladian, register_qubits = form("register")
    shots = shots_of(lindbladian, 6, delta=0.8, register_qubits=register_qubits, scheme="direct")
    channel = Channel(lindbladian, 0.8, register_qubits)
    assert largest_deviation(shots, lindbladian, channel, 6) < LIMIT
    channel.errors = None
    assert largest_deviation(shots, lindbladian, channel, 6) > LIMIT


def test_direct_and_aggregate_records_have_the_same_law():
    lindbladian, rng = Lindbladian(ising(3), beta=1), np.random.default_rng(0)
    statistics = []
    for scheme in ("direct", "aggregate"):
        shots = simulate_shots(lindbladian, delta=0.05, scheme=scheme)(SHOTS, 100, rng)
        shot = np.arange(SHOTS).repeat(shots.size)
        statistics.append([np.bincount(shot, column, SHOTS) for column in (None, shots.omega, shots.label, shots.step)])
    for direct, aggregate in zip(*statistics, strict=True):
        assert ks_2samp(direct, aggregate, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize(("scheme", "delta"), [("aggregate", 1e-4), ("direct", 0.005)])
@pytest.mark.parametrize("sigma_e", [0.7, 0])
def test_the_average_follows_the_exact_evolution(scheme, delta, sigma_e):
    # A step is off by δ²/8 or so, which adds up to under a quarter of a standard error.
    lindbladian = Lindbladian(RANDOM, beta=2, sigma_e=sigma_e)
    shots = shots_of(lindbladian, round(1.5 / delta), delta=delta, scheme=scheme)
    samples, exact = projectors(shots.states @ lindbladian.eigenvectors.T), Relaxation(lindbladian, mixed_start(4))
    assert deviation(samples, exact.state(1.5).ravel()) < LIMIT < deviation(samples, exact.state(1).ravel())


def test_a_register_takes_the_rate_and_has_its_own_frozen_variance():
    system = System(np.diag([1, -1]), [np.diag([1, -1])], ["Z0"])
    lindbladian = Lindbladian(system, beta=1, rate=physics.gaussian(0.8))
    fine, coarse = (RunConfig(**simulator_settings(lindbladian, register_qubits=qubits)) for qubits in (7, 2))
    # The product of two Gaussians, of widths σ_E and σ_γ.
    assert fine.no_exchange_variance == pytest.approx(1 / (1 + 1 / 0.8**2))
    squares = (
        simulate_shots(lindbladian, delta=0.5, register_qubits=2)(1, 10**5, np.random.default_rng(0)).omega + 0.5
    ) ** 2
    assert deviation(squares, coarse.no_exchange_variance) < LIMIT < deviation(squares, fine.no_exchange_variance)


@pytest.mark.parametrize(
    ("lindbladian", "field"),
    [(lambda: Lindbladian(ising(2), beta=1, sigma_e=0), "sigma_e"), (lambda: Lindbladian(RANDOM, beta=1), "couplings")],
)
def test_a_register_refuses_what_no_circuit_could_do(lindbladian, field):
    with pytest.raises(InvalidInputError) as refusal:
        simulate_chain(lindbladian(), seed=0, register_qubits=3)
    assert refusal.value.field == field
