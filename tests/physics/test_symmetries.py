"""Conserved quantities against a brute-force commutant, and what the samplers do with them."""

import math
from functools import partial
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space
from scipy.stats import unitary_group

from monitor_service import InvalidInputError
from sampler_adapters import Bath, OneAncillaSampler, Simulator, run_sampler
from sampler_adapters.physics import Hamiltonian, System, as_hamiltonian, ising, mixed_field_ising, pauli_sum, xxz
from sampler_adapters.physics.operators.commutant import Commutant
from sampler_adapters.physics.symmetries import Generators
from sampler_adapters.planning import plan

PARITY = {"ZZI": -1, "IZZ": -1, "XII": -0.8, "IXI": -0.8, "IIX": -0.8}


def on_each(letter, qubits, size=1.0):
    return {"I" * (qubits - 1 - at) + letter + "I" * at: size for at in range(qubits)}


def coupled(hamiltonian, sizes):
    norm = math.hypot(*sizes.values())
    couplings = [pauli_sum({string: size / norm}) for string, size in sizes.items()]
    return Simulator(System(as_hamiltonian(hamiltonian).matrix, couplings, list(sizes)), beta=1, sigma_e=0.5)


def probes(sampler, starts=("hot", "cold")):
    return sampler.probes([sampler.start(each) for each in starts])


def commutant_size(matrices):
    one = np.eye(len(matrices[0]))
    rows = np.vstack([np.kron(each, one) - np.kron(one, each.T) for each in matrices])
    return null_space(rows.conj().T @ rows, 1e-12).shape[1]


@pytest.mark.parametrize("seed", range(60))
def test_drawn_pauli_systems_agree_with_the_brute_force_commutant(seed):
    rng = np.random.default_rng(seed)
    strings = ["".join(each) for each in rng.choice(list("IIXYZ"), (10, 3))]
    hamiltonian = pauli_sum([(rng.choice([1, -1, 0.6]), each) for each in strings[: rng.integers(2, 8)]])
    couplings = [pauli_sum({each: 0.5}) for each in strings[-rng.integers(1, 4) :]]
    system = as_hamiltonian(System(hamiltonian, couplings, list("abc")[: len(couplings)]))
    size = commutant_size([hamiltonian, *couplings])
    assert Commutant([hamiltonian, *couplings], 8).size == size
    found = Generators(system).symmetries()
    assert bool(found) == (size > 1)
    for each in found:
        matrix = each.operator.matrix
        assert all(np.allclose(matrix @ other, other @ matrix, atol=1e-7) for other in (hamiltonian, *couplings))
        words = each.remedy.split()
        breaker = Hamiltonian([(words[4], [int(words[-1]) if "spin" in words else 0], 1)], 3).matrix
        assert not np.allclose(matrix @ breaker, breaker @ matrix)


@pytest.mark.parametrize("blocks", [[(5, 1)], [(2, 1), (3, 1)], [(3, 2)], [(2, 3), (1, 1), (2, 2)]])
def test_blocks_are_found_in_a_random_basis_of_any_dimension(blocks):
    rng = np.random.default_rng(1)
    turn = unitary_group.rvs(sum(k * m for k, m in blocks), random_state=rng)
    drawn = [block_diag(*(np.kron(rng.normal(size=(k, k)), np.eye(m)) for k, m in blocks)) for _ in range(2)]
    matrices = [turn @ (each + each.T) @ turn.conj().T / 30 for each in drawn]
    assert Commutant(matrices, len(turn)).size == sum(m * m for _, m in blocks)
    found, _ = probes(Simulator(System(matrices[0], matrices[1:], ["a"]), beta=1))
    assert [each.name for each in found] == ["sector"] * (blocks != [(5, 1)])


def test_parity_traps_a_run_from_the_default_starts():
    status = run_sampler(coupled(PARITY, on_each("X", 3)), goal="temperature", seed=1, progress=False).status
    assert status.reason == "trapped"
    assert "the product of all X is conserved; add a coupling through Z" in str(status)


def test_a_small_trap_beside_a_large_field_is_named():
    hamiltonian = Hamiltonian([*xxz(4, "chain", anisotropy=1).terms, ("Z", [4], 50)])
    sampler = coupled(hamiltonian, {"I" + each: 1 for each in on_each("Z", 4)} | {"XIIII": 1})
    status = run_sampler(sampler, goal="temperature", seed=1, progress=False).status
    assert status.reason == "trapped"
    assert "the sum Z0 + Z1 + Z2 + Z3 is conserved" in str(status)


def test_starts_within_one_sector_get_a_verdict_about_it():
    sampler = coupled(xxz(4, "chain"), on_each("Z", 4))
    assert probes(sampler, ("0011", "0101"))[1] == []
    status = run_sampler(sampler, goal="temperature", starts="0011,0101", seed=1, progress=False).status
    assert status.reason == "converged"
    assert "one_sector" in str(status)


def test_a_chain_is_warned_once(caplog):
    run_sampler(coupled(PARITY, on_each("X", 3)), max_steps=1000, seed=1, progress=False)
    assert caplog.text.count("the product of all X is conserved") == 1


def test_hundreds_of_spins_get_a_product_start_in_a_sector():
    found, (start,) = probes(Bath(mixed_field_ising(300, longitudinal_field=0, field=0.3), beta=1, paulis="X"))
    assert [(each.description, each.is_conserved) for each in found[:1]] == [("the product of all X", True)]
    assert np.abs(start.spins[:, 0]).min() == 1


def test_slow_quantities_get_a_start():
    weak = coupled({"XXXX": -1, "ZZII": -1, "IIZZ": -1}, on_each("X", 4) | on_each("Z", 4, 0.1))
    heavy = Simulator({"XXXX": -2.2, "ZZII": -0.8, "IZZI": -0.8, "IIZZ": -0.8}, beta=1)
    for sampler in (weak, heavy):
        found, (start,) = probes(sampler)
        assert {each.is_conserved for each in found} == {False}
        assert np.vdot(start.dense, pauli_sum({"XXXX": 1}) @ start.dense) == pytest.approx(1)


@pytest.mark.parametrize("qubits", [2, 3, 4])
def test_ordinary_systems_get_no_extra_start(qubits):
    for hamiltonian in (ising(qubits), xxz(qubits, "chain"), mixed_field_ising(qubits, "chain")):
        assert probes(Simulator(hamiltonian, beta=1)) == ([], [])
        assert probes(Bath(hamiltonian, beta=1))[1] == []


@pytest.mark.parametrize("lattice", ["ring", "chain"])
@pytest.mark.parametrize(("qubits", "ancillas"), [(3, 1), (3, 2), (4, 1), (4, 2)])
def test_default_sites_are_no_trap_where_another_choice_is_none(lattice, qubits, ancillas):
    def is_trap(sites):
        couplings = [Hamiltonian([(letter, [at], 1)], qubits).matrix for at in sites for letter in "XZ"]
        return commutant_size([hamiltonian.matrix, *couplings]) > 1

    hamiltonian = mixed_field_ising(qubits, lattice)
    sites = Bath(hamiltonian, beta=1, ancillas=ancillas).design.sites
    assert is_trap(sites) == all(map(is_trap, combinations(range(qubits), ancillas)))


def test_large_systems_move_their_sites_only_off_a_mirror():
    assert Bath(mixed_field_ising(100), beta=1, ancillas=2).design.sites == [24, 75]
    assert Bath(mixed_field_ising(101, "chain"), beta=1, ancillas=1).design.sites == [49]
    assert Bath(mixed_field_ising(100), beta=1).design.sites == list(range(1, 100, 2))


def test_a_run_that_began_on_the_even_sites_goes_on_with_them(tmp_path, monkeypatch):
    bath = Bath(mixed_field_ising(4), beta=1)
    even = bath.resuming(SimpleNamespace(tags={"sampler": f"on fixed sites, {bath.rounds}"}))
    assert [each.description for each in probes(even)[0]] == ["the swap of spins 0 and 2"]
    assert probes(bath) == ([], [])
    options = {"name": "old", "store": tmp_path / "runs.db", "seed": 1, "max_shots": 200, "progress": False}
    with monkeypatch.context() as release:
        release.setattr("sampler_adapters.running.plan", partial(plan, with_defaults=False))
        run_sampler(even, **options)
    assert run_sampler(bath, **options).config.labels == ("q1", "q3")


@pytest.mark.parametrize("qubits", [3, 6])
def test_the_simulator_names_a_step_that_is_small_enough(qubits):
    hamiltonian = mixed_field_ising(qubits, "chain", longitudinal_field=0)
    assert Simulator(hamiltonian, beta=0.5, sigma_e=0.5).own_error == ""
    words = Simulator(hamiltonian, beta=5, sigma_e=0).own_error
    assert "the step δ = 0.01 heats" in words
    assert Simulator(hamiltonian, beta=5, sigma_e=0, delta=float(words.split()[-3])).own_error == ""


@pytest.mark.parametrize(("kind", "options"), [(Bath, {}), (Simulator, {"sigma_e": 0})])
def test_steady_takes_an_infinite_beta_and_other_goals_refuse_it(kind, options):
    hamiltonian = mixed_field_ising(2, "chain")
    sampler = kind(hamiltonian, beta=math.inf, **options)
    status = run_sampler(sampler, memory_tolerance=0.15, seed=1, progress=False).status
    assert status.reason == "steady"
    assert status.energy.value < Simulator(hamiltonian, beta=0.5).lindbladian.gibbs_energy
    with pytest.raises(InvalidInputError, match="use --goal steady"):
        run_sampler(sampler, goal="temperature")


@pytest.mark.parametrize("kind", [Simulator, OneAncillaSampler])
def test_rates_with_no_limit_refuse_an_infinite_beta(kind):
    with pytest.raises(InvalidInputError, match="at beta = inf"):
        kind(PARITY, beta=math.inf)
