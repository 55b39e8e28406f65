"""No event is lost to the way that a sampler's process ends."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from monitor_service import MonitorClient, MonitorError
from testbed.processes import wait_for
from testbed.streams import NEVER, stored

START = """
import multiprocessing, os, signal, sys, time
from monitor_service import *
address = sys.argv[1]
CHAIN, ENSEMBLE = RunConfig(center=0, tolerance=1e-9), RunConfig(kind="ensemble", center=0)
"""


@contextmanager
def program(tmp_path, code, *arguments):
    (tmp_path / "program.py").write_text(START + code)
    words = [sys.executable, tmp_path / "program.py", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def output_of(tmp_path, code, *arguments):
    # Well under the minute that a child would wait for its parent's sender.
    with program(tmp_path, code, *arguments) as process:
        out, errors = process.communicate(timeout=45)
    # On a busy machine, a worker that is terminated may leave its last group for the next process to send.
    complaints = [line for line in errors.splitlines() if "an earlier process had left unsent" not in line]
    assert (process.returncode, complaints) == (0, [])
    return out


WORKERS = """
def work(seed):
    MonitorClient(address).open_run("run", ENSEMBLE, flush_interval=60).record_group([seed], step=[1], depth=1)

if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[2])
    work(-1)
    with context.Pool(2) as pool:
        pool.map(work, range(6))
    worker = context.Process(target=work, args=(6,))
    worker.start()
    worker.join()
"""


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_workers_that_never_close_their_runs_store_everything(monitor, client, tmp_path, method):
    output_of(tmp_path, WORKERS, monitor.address, method)
    assert sorted(stored(client, "run").omega.tolist()) == list(range(-1, 7))
    assert not list(tmp_path.glob("spool/*"))


INHERITING = """
with EmbeddedMonitor() as monitor, MonitorClient(monitor.address) as client:
    run = client.open_run("run", CHAIN, flush_interval=60)
    run.record(1.0)
    if not (child := os.fork()):
        for attempt in (lambda: run.record(2.0), lambda: run.should_stop, run.flush, EmbeddedMonitor):
            try:
                attempt()
            except MonitorError as error:
                print(error)
        with client.open_run("child", CHAIN) as own:
            own.record(3.0)
        print([info.status.events for info in [next(client.watch_run("child"))]])
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0
    run.record(4.0)
    run.flush()
    print([next(client.read_events(name)).omega.tolist() for name in ("run", "child")])
"""


def test_a_forked_child_is_refused_its_parents_run_and_leaves_it_whole(tmp_path):
    *refusals, no_server, watched, held = output_of(tmp_path, INHERITING, "unused").splitlines()
    assert ["belongs to the process that opened it" in line for line in refusals] == [True] * 3
    assert ("forked" in no_server, watched, held) == (True, "[1]", "[[1.0, 4.0], [3.0]]")


def test_a_run_cannot_be_sent_to_a_worker(client):
    with pytest.raises(MonitorError, match="give a worker the run's name"):
        pickle.dumps(client.open_run(NEVER))


BUFFERING = """
def handle(number, frame):
    print("the program's own handler", flush=True)
    os._exit(7)

if sys.argv[2] == "before":
    signal.signal(signal.SIGTERM, handle)
run = MonitorClient(address).open_run("run", CHAIN, flush_interval=60)
if sys.argv[2] == "after":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print("open", flush=True)
time.sleep(0.3)
for omega in range(50_000):
    run.record(float(omega))
print("recorded", flush=True)
# Python handles a signal that comes just as a sleep begins only after that sleep.
for _ in range(12):
    time.sleep(5)
"""


@pytest.mark.parametrize(
    ("handler", "monitor_is", "code"),
    [("none", "up", -signal.SIGTERM), ("none", "frozen", -signal.SIGTERM), ("before", "frozen", 7), ("after", "up", 7)],
)
def test_sigterm_loses_nothing_and_ends_the_program_as_it_would_have(server, tmp_path, handler, monitor_is, code):
    with program(tmp_path, BUFFERING, server.address, handler) as sampler:
        assert sampler.stdout.readline() == "open\n"
        if monitor_is == "frozen":
            server.process.send_signal(signal.SIGSTOP)
        assert sampler.stdout.readline() == "recorded\n"
        sampler.terminate()
        assert sampler.wait(30) == code
        assert ("own handler" in sampler.stdout.read()) == (handler == "before")
    server.process.send_signal(signal.SIGCONT)
    with MonitorClient(server.address) as client:
        assert bool(client.send_unsent()) == (monitor_is == "frozen")
        assert stored(client, "run").omega.tolist() == list(range(50_000))


PUT_OFF = """
from monitor_service.client import lifetime

class BusyOnce:
    answers = iter([True, False])
    is_busy = property(lambda self: next(self.answers))
    save = save_if_stalled = close = lambda self: None

handled, sent, kill = [], [], os.kill
signal.signal(signal.SIGTERM, lambda *_: handled.append(True))
lifetime.run_opened(BusyOnce())

def lose_the_first(*arguments):
    sent.append(arguments)
    if len(sent) > 1:
        kill(*arguments)

os.kill = lose_the_first
signal.raise_signal(signal.SIGTERM)
deadline = time.monotonic() + 20
while not handled and time.monotonic() < deadline:
    time.sleep(0.01)
time.sleep(1)
print(len(handled))
"""


def test_a_sigterm_that_was_put_off_is_sent_until_it_has_been_handled_once(tmp_path):
    assert output_of(tmp_path, PUT_OFF, "unused") == "1\n"


def test_a_sampler_killed_while_its_monitor_hangs_loses_nothing_older_than_a_second_or_two(server, tmp_path):
    with program(tmp_path, BUFFERING, server.address, "none") as sampler:
        assert sampler.stdout.readline() == "open\n"
        server.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: any("\n49999.0," in path.read_text() for path in tmp_path.glob("spool/*/*.csv")), 15)
    server.process.send_signal(signal.SIGCONT)
    with MonitorClient(server.address) as client:
        client.send_unsent()
        assert len(stored(client, "run")) == 50_000


def test_the_signal_is_given_back_with_the_last_client(monitor, tmp_path):
    code = """
with MonitorClient(address) as client:
    client.open_run(CHAIN)
    print(signal.getsignal(signal.SIGTERM) is signal.SIG_DFL)
print(signal.getsignal(signal.SIGTERM) is signal.SIG_DFL)
"""
    assert output_of(tmp_path, code, monitor.address).split() == ["False", "True"]


GRANDCHILD = """
client = MonitorClient(address)
if not (child := os.fork()):
    list(client.list_runs())
    print(*os.listdir(os.environ["TMPDIR"]), flush=True)
    if not os.fork():
        sys.stdin.read()
    os._exit(0)
os.waitpid(child, 0)
"""


def test_a_relay_ends_with_its_owner_though_a_grandchild_lives(monitor):
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-c", START + GRANDCHILD, monitor.address]
        with subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | {"TMPDIR": folder}
        ) as process:
            assert b"gibbs-relay-" in process.stdout.readline()
            assert process.wait(30) == 0
            wait_for(lambda: not any(Path(folder).iterdir()), 10)
