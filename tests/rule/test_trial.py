"""A small part of benchmarks/trial.py, and checks of the judge that it relies on."""

import numpy as np
import pytest

from monitor_service import Rung, RunWarning, Status
from sampler_adapters import Bath
from testbed.drawn import draw, exact_step, judge, try_system
from testbed.systems import HARD, chain

# Some of the families whose runs are quick.
QUICK = "easy_spins davies pauli_symmetry one_sector nearly_conserved classical_wells cold noisy_spins"


@pytest.mark.parametrize("family", QUICK.split())
def test_no_verdict_on_a_drawn_system_is_wrong(family):
    row = try_system(family, 0).row
    assert row["outcome"] != "wrong", row


@pytest.mark.parametrize("word", ["hot", "cold"])
@pytest.mark.parametrize(
    ("family", "depth"), [("coarse_step", 32), ("dense", 256), ("davies", 256), ("flat_bath", 4), ("gaussian_bath", 4)]
)
def test_the_judge_evolves_the_energy_that_shots_measure(family, depth, word):
    sampler, _ = draw(family, 0)
    exact, start = exact_step(sampler), sampler.start(word)
    measured = sampler.measured_shots(start)(20_000, depth, np.random.default_rng(0)).energy
    expected = exact.energy(exact.evolve(exact.state(start), depth))
    assert measured.mean() == pytest.approx(expected, abs=4 * measured.std() / len(measured) ** 0.5)


def test_the_judge_evolves_the_heat_that_classical_shots_record():
    sampler, _ = draw("easy_spins", 0)
    sampler.sigma_e = 1e-3  # So that each omega is the change in energy.
    exact, start = exact_step(sampler), sampler.start("cold")
    groups = sampler.shots(start)(20_000, 16, np.random.default_rng(0))
    heat = np.bincount(np.arange(len(groups)).repeat(groups.size), groups.omega, len(groups))
    expected = exact.energy(exact.evolve(exact.state(start), 16)) - start.energy
    assert heat.mean() == pytest.approx(expected, abs=4 * heat.std() / len(heat) ** 0.5)


@pytest.mark.parametrize("family", ["easy_spins", "noisy_spins"])
def test_classical_spins_reach_the_state_that_the_judge_calls_stationary(family):
    sampler, _ = draw(family, 0)
    exact = exact_step(sampler)
    state = exact.state(sampler.start("cold"))
    assert exact.distance(exact.evolve(state, 20_000), exact.settled(state)) < 1e-6


def outcome(sampler, reason, depth, starts=("hot", "cold"), warnings=()):
    status = Status(
        reason=reason,
        sufficient_depth=depth,
        rungs=(Rung(depth, 0, 0, 0, None, None, None, False, ()),),
        warnings=tuple(RunWarning(code, "") for code in warnings),
    )
    return judge(sampler, [sampler.start(word) for word in starts], status).outcome


@pytest.mark.parametrize(
    ("case", "reason", "depth", "expected"),
    [
        ("A", "converged", 2048, "wrong"),
        ("A", "converged", 131_072, "right"),
        ("B", "steady", 16_384, "wrong"),
        ("E", "converged", 384, "wrong"),
        ("H", "trapped", 16_384, "wrong"),
        ("H", "steady", 32_768, "right"),
        ("H", "budget_exhausted", 32_768, "undecided"),
    ],
)
def test_the_judge_tells_right_from_wrong(case, reason, depth, expected):
    assert outcome(HARD[case]().sampler, reason, depth) == expected


def test_the_judge_evolves_every_start():
    """Hot and cold share their weight evenly between the two parities, nearly as the Gibbs state does."""
    sampler = HARD["D"]().sampler
    assert outcome(sampler, "converged", 4096) == "right"
    assert outcome(sampler, "converged", 4096, ["hot", "cold", "ground"]) == "wrong"
    assert outcome(sampler, "trapped", 4096, ["hot", "cold", "ground"]) == "right"


def test_a_verdict_about_one_sector_must_say_so():
    sampler, settings = draw("one_sector", 0)
    assert outcome(sampler, "converged", 4096, settings["starts"]) == "wrong"
    assert outcome(sampler, "converged", 4096, settings["starts"], ["one_sector"]) == "right"
    assert outcome(sampler, "converged", 4096, warnings=["one_sector"]) == "wrong"


def test_steady_is_wrong_where_the_step_has_several_stationary_states():
    bath = Bath(chain(2, ZZ=1, Z=0.5), beta=1, ancillas=1, paulis="Z")
    assert outcome(bath, "steady", 64, ["cold"]) == "wrong"
    assert outcome(bath, "steady", 64, ["cold"], ["one_sector"]) == "right"
