"""The planned engine for large states, against the exact channel and against the loop that takes gates one by one."""

import threading

import numpy as np
import pytest

from sampler_adapters import Bath, Hamiltonian
from sampler_adapters.bath import engine, round_plan, tile_loop
from sampler_adapters.physics import mixed_field_ising, xxz
from testbed.streams import same_groups
from tests.bath.test_rounds import ODD, assert_follows_the_channel


def random_strings(qubits, count):
    rng, terms = np.random.default_rng(0), []
    for width in rng.integers(1, 5, count):
        letters = "".join(rng.choice(list("XYZ" if rng.random() < 0.6 else "Z"), width))
        terms.append((letters, sorted(rng.choice(qubits, width, replace=False).tolist()), rng.normal() / 2))
    return Hamiltonian(terms, qubits)


BATHS = {
    "ring": lambda: Bath(mixed_field_ising(9), beta=1, ancillas=4, energy_every_round=True),
    "random sites": lambda: Bath(xxz(8), beta=0.3, ancillas=3, sites="random", paulis="YZ"),
    "any strings": lambda: Bath(random_strings(8, 40), beta=1, ancillas=2, energy_every_round=True),
    "gaussian": lambda: Bath(mixed_field_ising(9, "square"), beta=1, ancillas=2, pulse="gaussian"),
    "shared spins": lambda: Bath(ODD, beta=1, ancillas=5, slices=1),
    "first order": lambda: Bath.farrell(xxz(7), beta=1, ancillas=2),
    "modulated": lambda: Bath.lloyd_abanin(
        mixed_field_ising(7), beta=1, h=2, theta=1, delta=0.3, trotter_order=2, ancillas=2
    ),
}


def plan_every_size(monkeypatch):
    """Chunks and tiles are so small that a few spins make many of each."""
    for name in ("_LEAST_PLANNED_QUBITS", "_LEAST_REPLANNED_QUBITS", "_LEAST_PLANNED_SPINS", "_LEAST_SHARED_SIZE"):
        monkeypatch.setattr(engine, name, 0)
    monkeypatch.setattr(round_plan, "CHUNK_BITS", 4)
    monkeypatch.setattr(round_plan, "TILE_BITS", 2)


def shots_of(bath, shots, depth=6):
    observed = {"string": Hamiltonian([("XY", (0, 2), 1.0), ("Z", (1,), 0.5)], bath.hamiltonian.width)}
    return bath.observed_shots(bath.start("haar"), observed)(shots, depth, np.random.default_rng(0))


def assert_are_the_same_shots(planned, plain):
    assert len(plain.omega)
    for name in ("omega", "step", "label", "size"):
        assert np.array_equal(getattr(planned, name), getattr(plain, name))
    assert planned.energy == pytest.approx(plain.energy, abs=1e-4)
    assert not np.array_equal(planned.energy, plain.energy), "both came from one loop"
    assert planned.observables["string"] == pytest.approx(plain.observables["string"], abs=1e-4)
    if plain.energy_by_step is not None:
        assert planned.energy_by_step == pytest.approx(plain.energy_by_step, abs=1e-4)


@pytest.mark.parametrize("case", BATHS)
def test_a_plan_gives_the_shots_of_the_gates_one_by_one(case, monkeypatch):
    plain = shots_of(BATHS[case](), 8)
    plan_every_size(monkeypatch)
    assert_are_the_same_shots(shots_of(BATHS[case](), 8), plain)


def test_a_large_state_is_planned_unasked_and_gives_the_same_shots(monkeypatch):
    bath = Bath(mixed_field_ising(16), beta=1, ancillas=2)
    planned = shots_of(bath, 1, 4)
    monkeypatch.setattr(engine, "_LEAST_PLANNED_QUBITS", 99)
    assert_are_the_same_shots(planned, shots_of(bath, 1, 4))


def test_a_plan_follows_the_exact_channel(monkeypatch):
    plan_every_size(monkeypatch)
    bath = Bath(ODD, beta=1, ancillas=2)
    assert_follows_the_channel(bath, bath.start("cold"), 3000)


def test_one_shot_is_shared_among_the_cores_and_is_the_same_for_any_number(monkeypatch):
    plan_every_size(monkeypatch)
    monkeypatch.setattr(engine, "available_cores", lambda: 1)
    alone, threads, sweep = shots_of(BATHS["ring"](), 1), set(), tile_loop.sweep

    def noted(*arguments):
        threads.add(threading.get_ident())
        sweep(*arguments)

    monkeypatch.setattr(tile_loop, "sweep", noted)
    for cores in (2, 3, 16):
        monkeypatch.setattr(engine, "available_cores", lambda cores=cores: cores)
        shared = shots_of(BATHS["ring"](), 1)
        assert same_groups(shared, alone)
        assert np.array_equal(shared.energy_by_step, alone.energy_by_step)
    assert len(threads) > 1


def test_a_short_round_holds_few_of_its_ancillas_at_once():
    design = Bath(mixed_field_ising(17, "chain"), beta=1, ancillas=8).design
    slots = round_plan.Planner(design).plan(design.sites).sweeps[:, 5]
    assert np.count_nonzero(slots) == 8
    assert len(set(slots.tolist()) - {0}) <= 3
