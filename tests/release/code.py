import io
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from testbed.processes import ServerProcess

FIRST, LATEST = "f7335ec", "4857b08"
ROOT = Path(__file__).parents[2]
NO_HISTORY = "this copy of the source has no git history to take the released code from"


class Release:
    """The released code, which runs in processes of its own with the dependencies that are installed here."""

    def __init__(self, folder):
        self.folder = folder

    def command(self, code, *arguments):
        start = f"import sys; sys.path.insert(0, {str(self.folder)!r})\n"
        check = f"import monitor_service; assert monitor_service.__file__.startswith({str(self.folder)!r})\n"
        return [sys.executable, "-c", start + check + code, *map(str, arguments)]

    def run(self, code, *arguments, exits=(0,), timeout=240):
        """What the code prints."""
        done = subprocess.run(self.command(code, *arguments), capture_output=True, text=True, timeout=timeout)
        assert done.returncode in exits, done.stderr
        return done.stdout

    def sample(self, *arguments):
        return self.run("from sampler_adapters.cli.app import main; main()", *arguments, exits=(0, 3))

    @contextmanager
    def server(self, store, log):
        program = self.command("from monitor_service.cli.app import main; main()")
        with ServerProcess(store, log=log, program=program) as server:
            yield server


def unpack_release(commit, folder, *more):
    archive = subprocess.run(
        ["git", "archive", commit, "monitor_service", "sampler_adapters", *more], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(NO_HISTORY)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return Release(folder)
