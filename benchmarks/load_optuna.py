"""Optuna's decisions a second: its median pruner through its gRPC proxy, with a wait for each decision.

Run as a module, this is that proxy.
"""

import multiprocessing
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager

import optuna
from optuna.storages import GrpcStorageProxy, RDBStorage, run_grpc_proxy_server

from testbed.processes import free_port

CLIENTS = (1, 2, 4, 8)
# Short trials and few of them, which favours Optuna: its cost grows with both.
STEPS = 20


def _quieten():
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)


def _storage(port):
    _quieten()
    storage = GrpcStorageProxy(host="127.0.0.1", port=port)
    storage.wait_server_ready(60)
    return storage


def _get_ready(port, barrier):
    _storage(port)
    barrier.wait(120)


def _client_rate(port, name, barrier, seconds):
    """It leaves out the time for starting and ending trials."""
    study = optuna.load_study(study_name=name, storage=_storage(port), pruner=optuna.pruners.MedianPruner(1))
    barrier.wait(120)
    decisions, spent = 0, 0.0
    while spent < seconds:
        trial, began = study.ask(), time.perf_counter()
        for step in range(STEPS):
            trial.report(1 / (step + 1), step)
            trial.should_prune()
        decisions, spent = decisions + STEPS, spent + time.perf_counter() - began
        study.tell(trial, 1 / STEPS)
    return decisions / spent


@contextmanager
def proxy(places):
    """Gives a function from the seconds for each number of clients to the best rate of any number."""
    place, port, context = places.new(), free_port(), multiprocessing.get_context("spawn")
    url = place.replace("postgresql:", "postgresql+psycopg:") if "://" in place else f"sqlite:///{place}"

    def best_rate(seconds):
        rates = {}
        for clients in CLIENTS:
            name = optuna.create_study(storage=_storage(port)).study_name
            arguments = port, name, manager.Barrier(clients), seconds
            rates[clients] = sum(pool.starmap(_client_rate, [arguments] * clients, 1))
        print("Optuna:", ", ".join(f"{rate:.0f} a second with {clients}" for clients, rate in rates.items()))
        return max(rates.values())

    with subprocess.Popen([sys.executable, "-m", "benchmarks.load_optuna", url, str(port)]) as server:
        try:
            with context.Manager() as manager, context.Pool(max(CLIENTS)) as pool:
                # No client may still be starting while anything is timed.
                pool.starmap(_get_ready, [(port, manager.Barrier(max(CLIENTS)))] * max(CLIENTS), 1)
                yield best_rate
        finally:
            server.kill()


if __name__ == "__main__":
    _quieten()
    run_grpc_proxy_server(RDBStorage(sys.argv[1]), host="127.0.0.1", port=int(sys.argv[2]))
