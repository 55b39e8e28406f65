"""What a skip means, with and without the variable that CI sets."""

import os
import subprocess
import sys

import pytest

from tests.deploy.programs import ROOT

CASES = """
from testbed.processes import needs
def test_program(): needs("a-program-that-nobody-has")
def test_data(reference): pass
"""


@pytest.mark.parametrize(("must_run", "outcome"), [("", "2 skipped"), ("1", "1 failed, 1 skipped")])
def test_a_missing_program_is_named_and_fails_only_in_ci(must_run, outcome, tmp_path):
    (tmp_path / "test_cases.py").write_text(CASES)
    variables = {"GIBBS_TESTS_MUST_RUN": must_run, "GIBBS_MONITOR_REFERENCE": "", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "pytest", "-ra", "-p", "tests.conftest"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert outcome in done.stdout.splitlines()[-1]
    assert "a-program-that-nobody-has is not installed" in done.stdout
    assert done.returncode == bool(must_run)
