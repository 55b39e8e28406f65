"""Decisions a second beside Optuna: one client, a server process on SQLite, and a wait for each decision.

Run as a module, this is Optuna's proxy server.
"""

import itertools
import statistics
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager

import optuna
from optuna.storages import GrpcStorageProxy, RDBStorage, run_grpc_proxy_server

from benchmarks.timing import CONFIG, batches
from monitor_service import MonitorClient
from testbed.processes import ServerProcess, free_port

ROUNDS, SECONDS = 3, 1.0
# Short trials and few of them, which favours Optuna: its cost grows with both.
STEPS = 20


def _quieten():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)


@contextmanager
def _study(path):
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", "benchmarks.load_optuna", str(path), str(port)]) as server:
        try:
            storage = GrpcStorageProxy(host="127.0.0.1", port=port)
            storage.wait_server_ready(60)
            yield optuna.create_study(storage=storage, pruner=optuna.pruners.MedianPruner(n_startup_trials=1))
        finally:
            server.kill()


def _optuna_decisions(study):
    """Yields the time of each, which leaves out starting and ending trials."""
    while True:
        trial = study.ask()
        for step in range(STEPS):
            began = time.perf_counter()
            trial.report(1 / (step + 1), step)
            trial.should_prune()
            yield time.perf_counter() - began
        study.tell(trial, 1 / STEPS)


def _our_decisions(client, size):
    with client.open_run(str(size), CONFIG.replace(check_every=50, check_growth=0)) as run:
        for batch in batches(10**9, size):
            began = time.perf_counter()
            run.record_batch(batch)
            run.flush()
            yield time.perf_counter() - began


def _rate(decisions):
    return next(n / spent for n, spent in enumerate(itertools.accumulate(decisions), 1) if spent >= SECONDS)


def report(folder):
    _quieten()
    with (
        _study(folder / "optuna.db") as study,
        ServerProcess(folder / "decisions.db") as server,
        MonitorClient(server.address) as client,
    ):
        loops = {
            "Optuna: `report`, `should_prune`": _optuna_decisions(study),
            "Monitor: 1 event, `flush`": _our_decisions(client, 1),
            "Monitor: 50 events and a new checkpoint, `flush`": _our_decisions(client, 50),
        }
        for loop in loops.values():
            list(itertools.islice(loop, STEPS))
        rounds = [[_rate(loop) for loop in loops.values()] for _ in range(ROUNDS)]
    print("\n| Loop | Decisions a second | Ratio (range) |\n|---|---|---|")
    for at, title in enumerate(loops):
        ratios = sorted(rates[at] / rates[0] for rates in rounds)
        rate = statistics.median(rates[at] for rates in rounds)
        spread = f"{statistics.median(ratios):.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f})" if at else "1"
        print(f"| {title} | {rate:,.0f} | {spread} |")


if __name__ == "__main__":
    _quieten()
    run_grpc_proxy_server(RDBStorage(f"sqlite:///{sys.argv[1]}"), host="127.0.0.1", port=int(sys.argv[2]))
