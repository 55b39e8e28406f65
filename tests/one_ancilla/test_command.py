import json
import subprocess
import sys

import pytest

from testbed.processes import run_command

DEMO = ("--model", "ising", "--qubits", 2, "--beta", 1, "--tolerance", 0.1, "--seed", 0, "--json")


def one_ancilla(*arguments):
    return run_command("gibbs-sample", "one-ancilla", *arguments)


@pytest.mark.parametrize("flags", [(), ("--ensemble", "--depth", 4), ("--backend", "aer")])
def test_the_demo_converges_well_above_its_floor(flags):
    done = one_ancilla(*DEMO, *flags)
    assert done.returncode == 0, done.stderr
    status = json.loads(done.stdout)
    assert (status["reason"], status["warnings"]) == ("converged", [])
    assert status["floor"]["distance"] < 0.02
    assert ("two-qubit gates" in done.stderr) == ("aer" in flags)


def test_a_tolerance_below_the_floor_is_announced_before_the_start():
    done = one_ancilla("--sigma-e", 1, "--dry-run", "--json")
    assert (done.returncode, "below this sampler's floor" in done.stderr, "Run:" in done.stderr) == (0, True, False)
    assert json.loads(done.stdout)["floor"]["distance"] > 0.1


def test_the_davies_limit_is_refused():
    done = one_ancilla("--sigma-e", 0)
    assert (done.returncode, "positive --sigma-e" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--rate", "metropolis"), "has a Gaussian rate"),
        (("--backend", "aer", "--shots-per-schedule", 5), "is for --ensemble"),
    ],
)
def test_a_flag_that_cannot_be_honoured_is_refused(flags, message):
    done = one_ancilla("--qubits", 1, "--dry-run", *flags)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_the_command_loads_no_qiskit_until_it_needs_it():
    code = "import sys, sampler_adapters.cli.app; sys.exit('qiskit' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
