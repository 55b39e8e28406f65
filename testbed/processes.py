"""The installed commands, as real processes."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from testbed.preloaded import run_preloaded

SCRIPTS = Path(sys.executable).parent


def needs(program, *folders):
    """The path of a program that Python cannot install. Without it the test skips, which fails in CI."""
    found = shutil.which(program, path=os.pathsep.join([os.environ["PATH"], *map(str, folders), "/usr/sbin"]))
    if found is None:
        pytest.skip(f"{program} is not installed")
    return found


def command(program, *arguments):
    return [str(SCRIPTS / program), *map(str, arguments)]


def run_command(program, *arguments, timeout=240, **options):
    """With options for `subprocess.run`, such as `env`, the installed script is started afresh."""
    if not options:
        return run_preloaded(program, command(program, *arguments), timeout)
    return subprocess.run(command(program, *arguments), capture_output=True, text=True, timeout=timeout, **options)


@contextmanager
def running(program, *arguments, **options):
    """A command in the background, which does not outlive a test that fails."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command(program, *arguments), **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=30, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return result


class ServerProcess:
    """`gibbs-monitor serve`, which comes back on the same ports when it is started again."""

    def __init__(self, store, *arguments, log=None, program=None, **options):
        self.program = program or command("gibbs-monitor")
        self.store = store
        self.arguments = arguments
        self.options = options
        self.log = Path(log or f"{store}.log")
        self.address = self.http_address = "127.0.0.1:0"
        self.process = None

    def start(self):
        places = ("--listen", self.address, "--http", self.http_address, "--store", self.store)
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*self.program, "serve", *map(str, (*places, *self.arguments))], stderr=log, **self.options
            )

        def ready():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r'grpc\W+?"(\S+)".*?http\W+?"(\S+)"', self.log.read_text())

        self.address, self.http_address = wait_for(ready).groups()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(30)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
