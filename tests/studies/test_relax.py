import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from monitor_service import InvalidInputError, RunConfig, write_config
from sampler_adapters.cli.app import app


def relax(*words):
    return CliRunner().invoke(app, ["relax", *map(str, words)], catch_exceptions=False).stdout


def test_json_has_the_figures_of_a_separate_model():
    printed = json.loads(relax("--json"))
    assert printed["model"] == "I"
    expected = {
        "n": 3,
        "beta": 1,
        "gibbs_energy": -0.4792935,
        "transition_rate": 0.5300144,
        "distance_at_0": 0.1545746,
        "relaxation_time": 23.55184,
        "distance_at_relaxation": 0.0003586883,
    }
    assert {name: printed[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert np.ravel(printed["marginal_covariance"]) == pytest.approx([0.972338, 3.361118, 3.361118, 20.62594], rel=1e-4)
    assert abs(printed["curves"]["energy_error"][-1]) < 1e-3
    assert np.trapezoid(printed["equilibrium"]["density"], printed["equilibrium"]["omega"]) == pytest.approx(1, 1e-3)


def test_the_davies_limit_has_symmetric_lines():
    printed = json.loads(relax("--model", "fully-connected", "--sigma-e", 0, "--json"))
    lines = printed["equilibrium"]["probability"]
    assert printed["model"] == "FC"
    assert sum(lines) == pytest.approx(1)
    assert lines == pytest.approx(lines[::-1])


def test_the_table_has_the_times_asked_for():
    table = relax("--until", 10, "--points", 3).split("\n\n")[1]
    assert [line.split()[0] for line in table.splitlines()] == ["TIME", "0", "5", "10"]


@pytest.mark.parametrize("sigma_e", [0, 1])
def test_a_state_that_never_relaxes_has_no_relaxation_time(tmp_path, sigma_e):
    np.save(hamiltonian := tmp_path / "h.npy", np.diag([0.0, 1.0]))
    np.save(couplings := tmp_path / "a.npy", [np.diag([1.0, -1.0])])
    words = ["--hamiltonian", hamiltonian, "--couplings", couplings, "--sigma-e", sigma_e]
    printed = json.loads(relax(*words, "--json"))
    assert (printed["model"], printed["relaxation_time"], printed["distance_at_relaxation"]) == (None, None, None)
    assert "never within" in relax(*words)


@pytest.mark.parametrize("flag", ["until", "energy-error"])
def test_bad_input_is_named(flag):
    with pytest.raises(InvalidInputError, match=flag.replace("-", "_")):
        relax(f"--{flag}", -1)


def test_a_saved_envelope_width_sets_the_resolution(tmp_path):
    write_config(RunConfig(beta=1, envelope_width=1), saved := tmp_path / "rule.json")
    assert json.loads(relax("--qubits", 1, "--config", saved, "--json"))["sigma_e"] == 0.5


def test_the_help_gives_each_protocols_own_default():
    flags = {each.name: each.help for each in typer.main.get_command(app).commands["relax"].params}
    one_ancilla, bath = flags["strength"].split("For bath:")
    assert ("Default: 0.5" in one_ancilla, "Default: 1.75" in bath) == (True, True)
    assert "For " not in flags["cutoff"]
