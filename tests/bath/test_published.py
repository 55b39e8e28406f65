"""The published protocols, against the exact energies of their authors' own circuits."""

import json
import pickle

import numpy as np
import pytest
from typer.testing import CliRunner

from monitor_service import InvalidInputError
from sampler_adapters import Bath, run_sampler
from sampler_adapters.cli.app import app
from sampler_adapters.physics import mixed_field_ising
from testbed.rounds import exact_rounds


def ring(spins, **sizes):
    """A ring with a term of each of these letters on every spin or bond."""
    strings = [(letters.ljust(spins, "I"), size) for letters, size in sizes.items()]
    return {string[at:] + string[:at]: size for string, size in strings for at in range(spins)}


# The mean energy by round from the maximally mixed state, with one ancilla. To make these again, average the unitaries
# of the authors' circuits over the site, the Pauli and the splitting.
XX_RING = ring(3, XX=0.2, Z=-1.0)
PUBLISHED = {
    "Farrell, warm": (
        (Bath.farrell, ring(4, ZZ=1.0, X=1.0, Z=0.5), {"beta": 1}),
        {1: -0.67255, 4: -1.86471, 16: -2.93495, 64: -3.01797},
    ),
    "Farrell, cold": (
        (Bath.farrell, ring(4, ZZ=1.0, X=0.5, Z=2.0), {"beta": 100}),
        {1: -0.78544, 4: -2.38761, 16: -4.02142, 64: -4.13704},
    ),
    "Lloyd, first order": (
        (Bath.lloyd_abanin, XX_RING, {"beta": 1, "h": 4, "theta": 1, "delta": 0.1, "NT": 2}),
        {1: -0.34735, 4: -1.09939, 16: -2.11927, 256: -2.30047},
    ),
    "Lloyd, second order": (
        (Bath.lloyd_abanin, XX_RING, {"beta": 1, "h": 2, "theta": 0.5, "delta": 0.1, "trotter_order": 2}),
        {1: -0.13792, 4: -0.5039, 16: -1.44677, 256: -2.3289},
    ),
}
LLOYD = {"beta": 1, "h": 2, "theta": 1, "delta": 0.3, "NT": 2}
LLOYD_FLAGS = ["--qubits", "2", "--h", "2", "--theta", "1", "--seed", "1", "--max-shots", "200", "--json"]


def published(case, **options):
    (protocol, hamiltonian, parameters), energies = PUBLISHED[case]
    return protocol(hamiltonian, **parameters, **options), energies


def assert_has_energy(bath, start, shots, depth, exact):
    found = bath.shots(bath.start(start))(shots, depth, np.random.default_rng(0)).energy
    assert found.mean() == pytest.approx(exact, abs=4 * found.std() / np.sqrt(len(found)))


@pytest.mark.parametrize("case", PUBLISHED)
def test_the_exact_channel_is_the_authors(case):
    bath, energies = published(case)
    found = exact_rounds(bath, bath.start("hot"), max(energies), nodes=12)[0]
    assert {rounds: found[rounds - 1] for rounds in energies} == pytest.approx(energies, abs=3e-5)


@pytest.mark.parametrize("case", PUBLISHED)
def test_the_engine_follows_the_authors(case):
    bath, energies = published(case)
    for rounds in (1, 4, 16):
        assert_has_energy(bath, "hot", 1000, rounds, energies[rounds])


@pytest.mark.parametrize("case", ["Farrell, warm", "Lloyd, first order"])
def test_aer_follows_the_authors(case):
    bath, energies = published(case, backend="aer", shots_per_schedule=4)
    assert_has_energy(bath, "hot", 400, 4, energies[4])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("backend", "shots"), [("numpy", 2000), ("aer", 1000)])
def test_a_backend_has_the_evolution_before_and_after_the_couplings(order, backend, shots):
    """The slices are so long that each product formula moves the energy by far more than chance."""
    options = LLOYD | {"delta": 0.9, "NT": 1, "trotter_order": order, "paulis": "X", "backend": backend}
    bath = Bath.lloyd_abanin({"X": 1.0, "Z": 1.0}, **options, shots_per_schedule=1 if backend == "numpy" else 50)
    assert_has_energy(bath, "1", shots, 1, exact_rounds(bath, bath.start("1"), 1)[0][0])


@pytest.mark.parametrize(
    "bad",
    [{"beta": np.inf}, {"beta": 0}, {"h": -1}, {"theta": np.nan}, {"delta": 1e-7}, {"NT": 2.5}, {"trotter_order": 3}],
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(InvalidInputError, match=next(iter(bad))):
        Bath.lloyd_abanin(XX_RING, **LLOYD | bad)


def test_a_protocol_keeps_its_own_round():
    with pytest.raises(InvalidInputError, match="farrell sets pulse itself"):
        Bath.farrell(XX_RING, beta=1, pulse="gaussian")


def test_the_orders_are_told_apart_and_can_be_pickled():
    first, second = (Bath.lloyd_abanin(XX_RING, **LLOYD, trotter_order=order) for order in (1, 2))
    assert first.description != second.description == pickle.loads(pickle.dumps(second)).description


def test_the_command_makes_the_same_run_as_the_function():
    done = CliRunner().invoke(app, ["lloyd-abanin", "--model", "mixed-field", *LLOYD_FLAGS, "--delta=0.3", "--NT=2"])
    bath = Bath.lloyd_abanin(mixed_field_ising(2), **LLOYD)
    assert json.loads(done.stdout)["events"] == run_sampler(bath, seed=1, max_shots=200, progress=False).status.events


def test_a_sweep_varies_the_authors_parameters():
    grid = ["--vary", "delta=0.3", "--vary", "NT=1,2", "--jobs", "1"]
    rows = json.loads(CliRunner().invoke(app, ["sweep", "lloyd-abanin", *LLOYD_FLAGS, *grid]).stdout)["rows"]
    assert [(row["NT"], row["reason"]) for row in rows] == [(1, "budget_exhausted"), (2, "budget_exhausted")]


@pytest.mark.parametrize("command", [["lloyd-abanin"], ["sweep", "lloyd-abanin", "--vary", "NT=1,2"]])
def test_a_missing_flag_is_named(command):
    assert "needs --delta" in str(CliRunner().invoke(app, [*command, *LLOYD_FLAGS]).exception)
