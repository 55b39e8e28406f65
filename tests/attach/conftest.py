import json
import signal

import pytest
from typer.testing import CliRunner

from monitor_service.cli import new_app
from sampler_adapters.cli import attach as command
from sampler_adapters.qiskit import jobs
from tests.attach.samples import Cloud


@pytest.fixture(autouse=True)
def cloud(monkeypatch):
    """Every test here gets it, so that none can reach a real account."""
    cloud = Cloud()
    monkeypatch.setattr(jobs, "saved_account", lambda instance=None: cloud.of(instance))
    return cloud


@pytest.fixture
def attach(monitor, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    app = new_app("")
    app.command()(command.attach)

    def run(*arguments):
        words = ["attach", *map(str, arguments), "--monitor", monitor.address, "--json", "--poll", "0.01"]
        return json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)

    return run
