"""The files under deploy/, and the programs that read them."""

import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from testbed.processes import wait_for

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def succeeds(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def listening(command, port, log, **options):
    """Runs a server, from when its loopback port takes connections until the block ends."""

    def ready():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, **options) as process:
        try:
            wait_for(ready, 60)
            yield
        finally:
            process.kill()
