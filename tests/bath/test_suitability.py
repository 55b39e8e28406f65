"""Rounds that suit the spectrum: the default slices, and the warning with its values."""

import numpy as np
import pytest

from sampler_adapters import Bath, Hamiltonian, run_sampler
from sampler_adapters.bath.suitability import transition_energy
from sampler_adapters.physics import mixed_field_ising, xxz
from testbed.drawn import mild_chain
from testbed.rounds import KINDS, PAULIS, in_units, on, settled_share, suggested

PAIR = {"ZZ": 1.0, "XI": 1.0, "IX": 0.7}
CLICKS = {"beta": 1, **KINDS["clicks"][1]}


def test_the_transition_energy_is_the_norm_of_the_commutators():
    hamiltonian = Hamiltonian([("XY", (0, 1), 0.7), ("ZZ", (1, 2), 1), ("X", (0,), 0.8), ("YZY", (0, 1, 2), 0.3)])
    couplings = np.array([[on({spin: pauli}, 3) for pauli in PAULIS.values()] for spin in range(3)])
    squares = np.abs(hamiltonian.matrix @ couplings - couplings @ hamiltonian.matrix) ** 2
    by_spin = np.sqrt(squares.sum(axis=(2, 3)).mean(axis=1) / 8)
    assert transition_energy(hamiltonian.terms, "XYZ") == pytest.approx(np.median(by_spin))


def test_other_units_spoil_the_defaults_and_get_one_warning_before_any_shot(caplog):
    bath = in_units("flat", mixed_field_ising(3), 1, 10)
    assert settled_share(bath)[0] < 0.1
    bath.check(bath.config(goal="steady"))
    assert "splittings of about 4 are too small and slices of 0.25 are too long; use --max-splitting 79" in caplog.text
    assert run_sampler(bath, seed=0, max_shots=100, progress=False).config.own_error == bath.own_error
    assert caplog.text.count("too small") == 1


@pytest.mark.parametrize("unit", [0.01, 12, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_the_values_of_the_warning_cool_the_system(kind, unit):
    rng = np.random.default_rng(round(100 * unit))
    system = mild_chain(rng, 2), rng.uniform(0.5, 2)
    bath = in_units(kind, *system, unit)
    assert bath.own_error
    mended = in_units(kind, *system, unit, **suggested(bath))
    share, time = settled_share(mended)
    assert (mended.own_error, 0.4 < share < 1.1, time < 200) == ("", True, True)


def test_slices_alone_are_blamed_where_they_alone_are_at_fault():
    bath = Bath(mixed_field_ising(3), beta=1, ancillas=1, slices=1)
    assert list(suggested(bath)) == ["slices"]


@pytest.mark.parametrize("beta", [0.05, 1, 5])
@pytest.mark.parametrize("kind", ["flat", "Gaussian", "Lloyd and Abanin"])
def test_ordinary_uses_get_no_warning(kind, beta):
    for hamiltonian in (mixed_field_ising(1), mixed_field_ising(100), xxz(4), Hamiltonian([("ZZ", (0, 1), 1)])):
        assert in_units(kind, hamiltonian, beta, 1).own_error == ""


@pytest.mark.parametrize("options", [{"beta": 0}, {"beta": np.inf}, {"beta": 1, "paulis": "Z"}])
def test_the_extremes_get_no_warning(options):
    assert Bath({"ZZ": 1.0, "ZI": 0.5}, **options).own_error == ""


def test_the_default_slices_of_a_gaussian_pulse_with_one_splitting_are_accurate():
    default, fine, few = (settled_share(Bath(PAIR, **CLICKS, slices=slices))[0] for slices in (None, 200, 4))
    assert default == pytest.approx(fine, rel=0.02)
    assert few != pytest.approx(fine, rel=0.05)


def test_a_run_that_the_release_began_goes_on_with_its_slices(latest_release, tmp_path):
    run = {"name": "old", "store": str(tmp_path / "runs.db"), "memory_tolerance": 0.001, "max_shots": 160}
    options = CLICKS | {"backend": "aer"}
    latest_release.run(f"""
from sampler_adapters import *

def interrupt(status):
    raise KeyboardInterrupt

run_sampler(Bath({PAIR}, **{options}), progress=interrupt, **{run})
""")
    assert run_sampler(Bath(PAIR, **options), progress=False, **run).status.shots >= 160
