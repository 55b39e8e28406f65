import json
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import psutil
import pytest
from typer.testing import CliRunner

from sampler_adapters import Simulator, sweep
from sampler_adapters.cli.app import app
from sampler_adapters.physics import ising
from sampler_adapters.physics.cores import available_cores
from sampler_adapters.tasks.workers import Failure, run_tasks
from testbed.processes import wait_for
from testbed.swept import QUICK, dying_once, spin

GRID = {"beta": [0.5, 1], "field": [1]}


def test_a_local_worker_that_dies_costs_its_own_point_alone(scanned, tmp_path):
    """This process has used gRPC, numba and threads by now."""

    def make(beta, field):
        assert available_cores() == 1
        return dying_once(spin(beta), tmp_path / "died") if beta == 0.5 else spin(beta, field)

    rows = sweep(make, GRID, seed=7, jobs=1, **QUICK).rows
    assert (rows[0]["reason"], rows[0]["error"]) == ("failed", "a worker died, perhaps for lack of memory")
    assert rows[1] == scanned[0].rows[1]


def test_the_standard_process_pool_takes_a_lambda_and_its_breaking_loses_nothing():
    outcomes = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        run_tasks(lambda n: 10 // n if n < 3 else os._exit(1), range(5), outcomes.__setitem__, executor=pool)
    died = "a worker died, perhaps for lack of memory"
    found = [each.error if isinstance(each, Failure) else each for _, each in sorted(outcomes.items())]
    assert found == ["ZeroDivisionError: integer division or modulo by zero", 10, 5, died, died]


def test_workers_that_are_forked_after_an_earlier_run_give_the_same_rows(scanned):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        found = sweep(lambda beta, field: spin(beta), {"beta": [1], "field": [1]}, seed=7, executor=pool, **QUICK)
    assert found.rows == scanned[0].rows[1:]


SCRIPT = """
import json, pathlib, time
from sampler_adapters import sweep
from testbed.swept import QUICK, spin

def make(beta, field):
    if beta == 2:
        pathlib.Path("begun").touch()
        time.sleep(600)
    return spin(beta, field)

found = sweep(make, {"beta": [0.5, 2, 1], "field": [1]}, seed=7, folder="scan", jobs=1, **QUICK)
print(json.dumps(found.rows))
"""


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_script_with_no_main_guard_keeps_its_points_through_a_kill_and_ctrl_c(scanned, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(scratch)}
    for ending in (signal.SIGKILL, signal.SIGINT):
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "start_new_session": True}
        with subprocess.Popen([sys.executable, "script.py"], **options) as script:
            try:
                wait_for((tmp_path / "begun").exists, 200)
                (tmp_path / "begun").unlink()
                children = psutil.Process(script.pid).children(recursive=True)
                # A terminal sends Ctrl-C to the workers too.
                (os.kill if ending == signal.SIGKILL else os.killpg)(script.pid, ending)
                output, _ = script.communicate(timeout=60)
            finally:
                script.kill()
        wait_for(lambda children=children: all(map(is_gone, children)))
        assert list(scratch.iterdir()) == []
        assert len(list(tmp_path.glob("scan/points/*.json"))) == 1
    rows = json.loads(output)
    assert rows[0] == scanned[0].rows[0]
    assert [row["reason"] for row in rows[1:]] == ["interrupted"] * 2


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    # Even with no dashboard, each Dask process serves HTTP, and by default on every interface.
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **loopback) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        workers = [psutil.Process(nanny.pid) for nanny in local.workers.values()]
        sockets = [each for worker in workers for each in worker.net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        yield client


def test_on_dask_a_point_whose_worker_is_killed_gives_the_same_row_on_one_monitor(
    scanned, cluster, monitor, client, tmp_path
):
    def make(beta, field):
        return dying_once(spin(beta), tmp_path / "died") if beta == 0.5 else spin(beta, field)

    found = sweep(make, GRID, seed=7, executor=cluster.get_executor(), monitor=monitor.address, name="scan", **QUICK)
    assert found.rows == scanned[0].rows
    runs = {run.name: run.status for run in client.list_runs()}
    assert {name: status.reason for name, status in runs.items()} == {
        "scan-beta=0.5,field=1": "collecting",
        "scan-beta=0.5,field=1-2": "converged",
        "scan-beta=1,field=1": "converged",
    }
    assert runs["scan-beta=0.5,field=1"].shots > 0


def command(*flags):
    ending = signal.getsignal(signal.SIGTERM)
    try:
        return CliRunner().invoke(app, ["sweep", *map(str, flags)])
    finally:
        signal.signal(signal.SIGTERM, ending)


def test_the_command_on_a_scheduler_gives_the_rows_of_the_library(cluster, threads, tmp_path):
    flags = ["simulate", "--qubits", 2, "--goal", "temperature", "--max-shots", 200, "--seed", 3, "--json"]
    flags += ["--scheduler", cluster.scheduler.address, "--folder", tmp_path / "scan", "--observable", "z=Z0"]
    done = command(*flags, "--vary", "sigma-e=0.5", "--vary", "beta=1,2", "--output", tmp_path / "rows.csv")
    settings = {"goal": "temperature", "max_shots": 200, "observables": {"z": "Z0"}, "progress": False}
    grid = {"sigma_e": [0.5], "beta": [1, 2]}
    rows = sweep(lambda **point: Simulator(ising(2), **point), grid, seed=3, executor=threads, **settings).rows
    assert (done.exit_code, json.loads(done.stdout)) == (3, {"seed": 3, "rows": rows})
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 3

    (tmp_path / "points.csv").write_text("beta,sigma_e\n2,0.5\n-1,\n")
    done = command(*flags, "--points", tmp_path / "points.csv")
    kept, failed = json.loads(done.stdout)["rows"]
    assert (done.exit_code, kept, failed["reason"]) == (1, rows[1], "failed")
    assert "the sampler's ledger unset" in str(command(*flags, "--vary", "beta=1", "--ledger").exception)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("bath", "give either --vary"),
        ("bath --vary delta=1", "'delta' cannot vary; these can: model, qubits"),
        ("one-ancilla --vary qubits=3,4.5", "qubits has the value '4.5'; it takes a whole number"),
        ("qiskit --vary beta=1,2 --beta 1", "beta is given twice"),
        ("simulate --vary beta=1 --output rows.xls", "must end in .csv or .parquet"),
        ("simulate --vary beta=1 --plot nowhere/plot.png", "there is no folder"),
    ],
)
def test_the_command_refuses_bad_flags_before_it_runs(flags, cause):
    assert cause in str(command(*flags.split()).exception)
