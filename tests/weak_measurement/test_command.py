import json

import pytest

from testbed.processes import run_command

pytest.importorskip("qiskit_aer")

MODEL = ("qiskit", "--model", "ising", "--qubits", 2, "--beta", 1)


def test_the_demo_converges_well_above_its_floor():
    done = run_command("gibbs-sample", *MODEL, "--tolerance", 0.1, "--backend", "aer", "--seed", 0, "--json")
    assert done.returncode == 0, done.stderr
    status = json.loads(done.stdout)
    assert (status["reason"], status["warnings"]) == ("converged", [])
    assert status["floor"]["distance"] < 0.025
    assert "two-qubit gates" in done.stderr


def test_a_register_too_coarse_for_the_tolerance_is_announced_before_the_start():
    done = run_command("gibbs-sample", *MODEL, "--register-qubits", 3, "--dry-run")
    assert (done.returncode, "below this sampler's floor" in done.stderr, "Run:" in done.stderr) == (0, True, False)
