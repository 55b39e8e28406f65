import json
import re
import signal
from contextlib import suppress

import pytest

from monitor_service import UnknownRunError
from testbed.processes import run_command, running, wait_for
from testbed.streams import columns, stored


def simulate(*arguments):
    return run_command("gibbs-sample", "simulate", *arguments)


def test_the_demo_converges_and_shows_the_radius_falling():
    done = simulate("--model", "ising", "--qubits", 3, "--beta", 1, "--tolerance", 0.02, "--seed", 1)
    radii = [float(radius) for radius in re.findall(r"R_Λ = (\S+)", done.stderr)]
    assert (done.returncode, "stop, converged" in done.stdout) == (0, True)
    assert len(radii) > 5
    assert radii[0] > 0.1
    assert radii[-1] <= 0.02


def test_a_seed_fixes_the_outcome():
    flags = ("--model", "fully-connected", "--qubits", 4, "--tolerance", 0.1, "--run", "same", "--json", "--seed")
    first, again, other = (json.loads(simulate(*flags, seed).stdout) for seed in (5, 5, 6))
    assert first == again
    assert first["checkpoint"] != other["checkpoint"]


def test_a_run_is_not_passed_off_as_another_samplers(tmp_path):
    flags = ("--tolerance", 0.2, "--store", tmp_path / "runs.db", "--run", "mine")
    assert simulate(*flags).returncode == 0
    again, other = simulate(*flags), simulate(*flags, "--field", 3)
    assert (again.returncode, "had already stopped" in again.stderr) == (0, True)
    assert (other.returncode, "was made with the sampler" in other.stderr) == (2, True)


@pytest.mark.parametrize(
    "flags",
    [
        ("--sigma-e", 0, "--start", "gibbs"),
        ("--scheme", "direct", "--rate", "glauber", "--start", "top"),
        ("--register-qubits", 4, "--qubits", 2, "--delta", 0.1, "--rate-mixture", "0.5:1,2:3"),
    ],
)
def test_the_other_forms_of_the_sampler_converge(flags):
    done = simulate(*flags, "--tolerance", 0.1, "--seed", 0)
    assert done.returncode == 0, done.stderr


def test_a_step_budget_ends_the_run_with_exit_code_3():
    done = simulate("--max-steps", 200_000, "--check-every-steps", 1000, "--json")
    status = json.loads(done.stdout)
    assert (done.returncode, status["reason"], status["checkpoint"]["step"] % 1000) == (3, "budget_exhausted", 0)


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_is_flushed_and_can_be_resumed(monitor, client, interruption):
    flags = ("--monitor", monitor.address, "--tolerance", 1e-6, "--max-events", 12_000, "--json")

    def has_begun():
        with suppress(UnknownRunError):
            return client.get_run("cut").status.events

    with running("gibbs-sample", "simulate", "--run", "cut", *flags) as sampler:
        wait_for(has_begun)
        sampler.send_signal(interruption)
        output, errors = sampler.communicate(timeout=60)
    status = json.loads(output)
    assert (sampler.returncode, status["decision"], "Traceback" in errors) == (3, "continue", False)
    assert status["events"] == client.get_run("cut").status.events

    simulate("--run", "cut", *flags)
    simulate("--run", "whole", "--seed", status["seed"], *flags)
    assert columns(stored(client, "cut")) == columns(stored(client, "whole"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--qubits", 40), "too large for memory"),
        (("--model", "potts"), "ising, fully-connected"),
        (("--beta", -1), "beta"),
        (("--delta", 2), "delta"),
        (("--tolerance", 0), "tolerance"),
    ],
)
def test_bad_input_is_exit_code_2(flags, message):
    done = simulate(*flags)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr


def test_an_ensemble_converges_and_its_export_checks_to_the_same_status(monitor, tmp_path):
    rule = ("--beta", 1, "--sigma-e", 1, "--tolerance", 0.06, "--depth", 100, "--rate", "metropolis", "--json")
    done = simulate("--ensemble", "--monitor", monitor.address, "--run", "shots", "--seed", 2, *rule)
    status = json.loads(done.stdout)
    assert (done.returncode, status["advice"]) == (0, None)
    assert status["sufficient_depth"] in (800, 1600)
    run_command("gibbs-monitor", "export", "shots", "--output", tmp_path / "shots.csv", "--monitor", monitor.address)
    checked = json.loads(run_command("gibbs-monitor", "check", tmp_path / "shots.csv", *rule).stdout)
    assert checked.items() <= status.items()
    table = run_command("gibbs-monitor", "status", "shots", "--detail", "--monitor", monitor.address).stdout
    assert all(word in table for word in ("Sufficient depth", "passes", "Z2", "ABOVE C"))


def test_an_ensemble_with_a_floor_ends_and_says_why():
    done = simulate("--ensemble", "--depth", 800, "--center", 0.5, "--seed", 1)
    assert (done.returncode, "floor" in done.stdout, "sign of omega is flipped" in done.stdout) == (3, True, True)
