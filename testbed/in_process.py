"""`gibbs-sample` within the test's own process, which saves the seconds that loading it and Qiskit takes."""

import io
import logging
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from subprocess import CompletedProcess

import pytest

from sampler_adapters.cli.app import main


def sample_here(*arguments):
    """What `run_command("gibbs-sample", ...)` returns. The command's changes to logging and signals are undone."""
    words, stdout, stderr = ["gibbs-sample", *map(str, arguments)], io.StringIO(), io.StringIO()
    logger = logging.getLogger("sampler_adapters")
    level, on_terminate = logger.level, signal.getsignal(signal.SIGTERM)
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(stdout), redirect_stderr(stderr):
        patch.setattr(sys, "argv", words)
        patch.setattr(logging.getLogger(), "handlers", [])
        logger.setLevel(logging.NOTSET)
        try:
            with pytest.raises(SystemExit) as ended:
                main()
        finally:
            logger.setLevel(level)
            signal.signal(signal.SIGTERM, on_terminate)
    return CompletedProcess(words, ended.value.code, stdout.getvalue(), stderr.getvalue())
