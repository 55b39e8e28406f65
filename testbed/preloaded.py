"""Runs a command in a fork of a process that has already imported it, which saves each test a second or two.

The fork calls the command's entry point with the caller's folder and environment, and exits as any Python program does.
"""

import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
#: By program: the module of its entry point, and then the others that are worth importing first.
MODULES = {
    "gibbs-monitor": ["monitor_service.launch", "monitor_service.cli.app"],
    "gibbs-sample": ["sampler_adapters.launch", "sampler_adapters.cli.app", "numba", "qiskit_aer"],
}
_one_at_a_time = threading.Lock()


def run_preloaded(program, arguments, timeout):
    """As `subprocess.run` with captured text. A command that outlasts the timeout is ended by SIGALRM."""
    with _one_at_a_time, TemporaryDirectory() as folder:
        parent, outputs = _parent(program), [str(Path(folder, name)) for name in ("stdout", "stderr")]
        request = [arguments, str(Path.cwd()), dict(os.environ), outputs, timeout]
        print(json.dumps(request), file=parent.stdin, flush=True)
        code = int(parent.stdout.readline())
        return subprocess.CompletedProcess(arguments, code, *(Path(each).read_text() for each in outputs))


@cache
def _parent(program):
    """It ends when this process does, since its input then closes."""
    command = [sys.executable, "-m", __name__, program]
    return subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _serve(program):
    entry, *_ = map(importlib.import_module, MODULES[program])
    gc.freeze()
    while request := sys.stdin.readline():
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        sys.argv, folder, environment, outputs, timeout = json.loads(request)
        signal.alarm(timeout)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        for number, path in enumerate([os.devnull, *outputs]):
            os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
        sys.exit(entry.main())


if __name__ == "__main__":
    _serve(sys.argv[1])
