"""Banded jumps: their law against exact channels, their R against the expansion's, and their seeds."""

from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from scipy.stats import kstest

from monitor_service import InvalidInputError
from sampler_adapters import Bath, OneAncillaSampler, Simulator, physics, run_sampler
from sampler_adapters.physics import Lindbladian, System, cores, fully_connected, ising, mixed_field_ising
from sampler_adapters.physics.evolution import lindbladian as choice
from sampler_adapters.physics.evolution.lindbladian import ExpandedLindbladian
from sampler_adapters.simulator import simulate_chain, simulate_shots
from sampler_adapters.simulator.kernel import Kernel, start_states
from sampler_adapters.tasks.workers import run_tasks
from tests.physics.literal import LiteralLindbladian, random_system
from tests.simulator import test_forms as forms
from tests.simulator import test_kernel as literal_law

# About 2,000 means are compared in all, so a sound simulator passes 5 standard errors with probability 0.999.
LIMIT = 5
WIDE = mixed_field_ising(6)
STEP_RATE = physics.custom_rate(lambda omega: (abs(omega + 0.125) < 1.3) / (1 + np.exp(np.clip(omega + 0.125, -9, 9))))


@pytest.fixture
def always_banded(monkeypatch):
    """Exact channels are affordable only for systems that would otherwise take the expansion."""
    monkeypatch.setattr(choice, "_MOST_EXPANDED_LEVELS", 0)
    monkeypatch.setattr(choice, "_LEAST_WIDTH", -1)
    monkeypatch.setattr(choice, "_LEAST_COLD_WIDTH", -1)


def is_banded(system, **options):
    return Lindbladian(system, **{"beta": 1} | options)._rate_panels is not None


def test_only_large_and_wide_systems_are_banded():
    assert is_banded(WIDE.system, sigma_e=0.5)
    assert not is_banded(WIDE.system, sigma_e=0)
    assert not is_banded(mixed_field_ising(5).system, sigma_e=0.5)
    assert not is_banded(fully_connected(7))
    # Six resolutions wide: a cold system would reject most proposals.
    assert [is_banded(WIDE.system, sigma_e=3, beta=beta) for beta in (1, 3)] == [True, False]


@pytest.mark.usefixtures("always_banded")
@pytest.mark.parametrize(
    ("delta", "steps", "scheme"), [(0.95, 3, "aggregate"), (0.01, 300, "aggregate"), (0.5, 6, "direct")]
)
def test_steps_labels_omega_and_the_state_have_the_law_of_the_literal_channel(delta, steps, scheme):
    shots = literal_law.simulated.__wrapped__(delta, steps, scheme)
    literal = LiteralLindbladian(literal_law.SYSTEM, literal_law.BETA, literal_law.SIGMA_E)
    assert literal_law.largest_deviation(shots, literal, delta, steps) < LIMIT


@pytest.mark.usefixtures("always_banded")
@pytest.mark.parametrize("name", ["real", "gaussian", "glauber", "mixture", "custom", "panels with gaps"])
def test_every_rate_follows_its_channel_at_a_step_whose_errors_are_common(name):
    lindbladian, _ = forms.form(name)
    shots = forms.shots_of(lindbladian, 6, delta=0.8)
    assert forms.largest_deviation(shots, lindbladian, forms.Channel(lindbladian, 0.8), 6) < LIMIT


@pytest.mark.parametrize(
    ("system", "beta", "sigma_e"),
    [(WIDE.system, 1, 0.5), (WIDE.system, 0.3, 3), (WIDE.system, 4, 0.05), (random_system(43, seed=1), 9, 0.1)],
)
def test_one_jump_from_a_coherent_state_has_the_exact_omega_label_and_energy(system, beta, sigma_e):
    lindbladian, rng, shots = Lindbladian(system, beta=beta, sigma_e=sigma_e), np.random.default_rng(0), 20_000
    energies, vectors = np.linalg.eigh(system.hamiltonian)
    start = np.eye(len(energies))[5]
    grid = np.arange(-np.ptp(energies) - 8 * sigma_e, np.ptp(energies) + 8 * sigma_e, sigma_e / 8)
    entries = (vectors.conj().T @ system.couplings @ vectors * (vectors.conj().T @ start)).swapaxes(0, 1)
    filters = np.exp(-((grid - np.subtract.outer(energies, energies)[..., None]) ** 2) / (4 * sigma_e**2))
    # By the level that is reached, the label and omega.
    masses = np.abs(entries @ filters) ** 2 * np.exp(-beta * np.maximum(grid + beta * sigma_e**2 / 2, 0))
    masses *= 1 / 8 / np.sqrt(2 * np.pi)
    chance, masses = 0.02 * masses.sum(), masses / masses.sum()

    kernel, states = Kernel(lindbladian, delta=0.02), start_states(lindbladian, start)(shots, rng)
    assert abs(len(kernel.advance(states, 1, rng).omega) - shots * chance) < LIMIT * np.sqrt(shots * chance)
    # A large step gives many jumps. Its rotation is undone, to leave the state that the jump made.
    jumped = Kernel(lindbladian, delta=0.95).advance(states, 1, rng)
    angles, axes = np.linalg.eigh(0.95 * lindbladian.coherent_term)
    after = jumped.states[jumped.trajectory] @ (axes * np.exp(1j * angles) @ axes.conj().T).T
    by_omega = masses.sum(axis=(0, 1))
    assert kstest(jumped.omega, lambda x: np.interp(x, grid, by_omega.cumsum() - by_omega / 2)).pvalue > 1e-4
    labels = np.eye(len(system.labels))[jumped.label]
    assert forms.deviation(labels, masses.sum(axis=(0, 2))) < LIMIT
    energy, by_both = np.abs(after) ** 2 @ energies, masses.sum(axis=1)
    samples = np.column_stack([energy, energy * jumped.omega])
    assert forms.deviation(samples, [energies @ by_both.sum(axis=1), energies @ by_both @ grid]) < LIMIT


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (WIDE.system, {"beta": 1, "sigma_e": 1}),
        (WIDE.system, {"beta": 8, "sigma_e": 1}),
        (WIDE.system, {"beta": 1, "sigma_e": 1, "rate": physics.gaussian(0.1)}),
        (random_system(70, seed=0), {"beta": 2, "sigma_e": 0.3, "rate": physics.glauber(0.5)}),
        (random_system(40, seed=0), {"beta": 1, "sigma_e": 0.5, "rate": STEP_RATE}),
        (mixed_field_ising(6, field=0).system, {"beta": 0, "sigma_e": 0.01}),
    ],
)
@pytest.mark.usefixtures("always_banded")
def test_the_rate_operator_is_that_of_the_expansion(system, options):
    banded, expanded = (kind(system, **options).rate_operator for kind in (Lindbladian, ExpandedLindbladian))
    scale = np.sqrt(expanded.diagonal().real)
    assert np.abs((banded - expanded) / scale / scale[:, None]).max() < 1e-6


def test_a_spectrum_too_wide_for_the_expansion_is_simulated():
    with pytest.raises(InvalidInputError, match="too small"):
        ExpandedLindbladian(WIDE.system, beta=1, sigma_e=0.02)
    lindbladian = Lindbladian(WIDE.system, beta=1, sigma_e=0.02)
    shots = simulate_shots(lindbladian, start=lindbladian.gibbs_state, delta=1e-4, with_energy=True)(
        2000, 200_000, np.random.default_rng(0)
    )
    samples = np.column_stack([shots.energy, shots.size / 20])
    assert forms.deviation(samples, [lindbladian.gibbs_energy, lindbladian.transition_rate]) < LIMIT


@pytest.mark.usefixtures("always_banded")
def test_a_dark_state_makes_no_transition():
    coupling = np.outer([1, -1, 0], [1, -1, 0]) / 2
    lindbladian = Lindbladian(System(np.diag([0, 0, 1.0]), [coupling], ["A"]), beta=0)
    rng = np.random.default_rng(0)
    for start in ([0, 0, 1], [0.5**0.5, 0.5**0.5, 0]):
        assert not len(
            Kernel(lindbladian, delta=0.5).advance(start_states(lindbladian, start)(20, rng), 10**4, rng).step
        )


def test_a_seed_fixes_the_record_whatever_the_threads_and_the_batches(monkeypatch):
    records, threads = [], []
    pool = cores.ThreadPoolExecutor
    monkeypatch.setattr(cores, "ThreadPoolExecutor", lambda count: threads.append(count) or pool(count))
    for count in (1, 3):
        monkeypatch.setattr(cores, "available_cores", lambda count=count: count)
        lindbladian = Lindbladian(WIDE.system, beta=1, sigma_e=0.5)
        sample = simulate_shots(lindbladian, with_energy=True)
        threads.clear()
        shots = sample(50, 40_000, np.random.default_rng(0))
        assert set(threads) == {count} - {1}
        chain = simulate_chain(lindbladian, seed=0, batch_events=300 // count)
        omega = np.concatenate([next(chain).omega for _ in range(count)])
        records.append(np.concatenate([shots.omega, shots.step, shots.label, shots.size, shots.energy, omega]))
        assert len(np.unique(shots.omega)) == len(shots.omega)
    np.testing.assert_array_equal(*records)


@pytest.mark.usefixtures("always_banded")
def test_rejected_proposals_count_towards_the_work_of_a_batch_and_leave_the_record_alone():
    def chain(beta, batch_events):
        lindbladian = Lindbladian(WIDE.system, beta=beta, sigma_e=3)
        made = simulate_chain(lindbladian, delta=0.9, seed=0, batch_events=batch_events)
        made._kernel._leaps = 200
        return made

    # Most leaps end in a jump at either temperature, but a cold jump takes thousands of proposals.
    warm, cold = chain(0.3, 1000), chain(3, 1000)
    batches = [next(cold) for _ in range(5)]
    assert 0 < max(map(len, batches)) < len(next(warm)) / 4
    omega, single = np.concatenate([batch.omega for batch in batches]), chain(3, 1)
    np.testing.assert_array_equal(omega, list(islice((each for batch in single for each in batch.omega), len(omega))))


def test_a_worker_of_any_executor_keeps_to_one_core(monkeypatch):
    for name in cores.THREAD_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    if cores.available_cores() == 1:
        pytest.skip("this process has one core anyway")
    seen = []
    with ThreadPoolExecutor(1) as executor:
        run_tasks(lambda _: cores.available_cores(), [0], lambda _, count: seen.append(count), executor=executor)
        assert seen == [1]
        assert executor.submit(cores.available_cores).result() > 1


@pytest.mark.parametrize("settings", [{}, {"goal": "temperature"}], ids=["chain", "ensemble"])
def test_a_run_goes_on_with_the_scheme_that_began_it(tmp_path, settings):
    def run(sampler, name, **more):
        store = tmp_path / "runs.db"
        return run_sampler(sampler, seed=1, store=store, name=name, max_events=4000, **settings, **more)

    def interrupt(_):
        raise KeyboardInterrupt

    def made(kind):
        sampler = Simulator(WIDE, beta=0.5, sigma_e=3)
        sampler.lindbladian = kind(WIDE.system, beta=0.5, sigma_e=3)
        return sampler

    for kind in (Lindbladian, ExpandedLindbladian):
        begun = run(made(kind), kind.__name__, progress=interrupt)
        resumed = run(made(Lindbladian), kind.__name__, progress=False)
        whole = run(made(kind), f"whole-{kind.__name__}", progress=False)
        assert resumed.info.tags["sampler"].endswith("banded jumps") == (kind is Lindbladian)
        assert 0 < begun.status.events < resumed.status.events
        np.testing.assert_array_equal(resumed.record.omega, whole.record.omega)


def test_a_finite_register_is_not_called_banded():
    assert Simulator(WIDE, beta=1).describe(None).endswith("banded jumps")
    assert "banded" not in Simulator(WIDE, beta=1, register_qubits=4).describe(None)


def test_beyond_nine_qubits_only_the_simulator_makes_a_matrix():
    assert " on 10 qubits" in Bath(physics.Hamiltonian([("ZZ", (0, 9), 1)]), beta=1).description
    with pytest.raises(InvalidInputError, match="the limit is 9"):
        run_sampler(OneAncillaSampler(np.eye(513), beta=1))
    with pytest.raises(InvalidInputError, match="the limit is 11"):
        ising(12)
    with pytest.raises(InvalidInputError, match="beyond 9 qubits it must be above 0"):
        Lindbladian(System(np.diag(np.arange(513.0)), [np.eye(513)], ["A"]), beta=1, sigma_e=0)
