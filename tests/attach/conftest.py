import pytest

from sampler_adapters.qiskit import jobs
from tests.attach.samples import Cloud


@pytest.fixture(autouse=True)
def cloud(monkeypatch):
    """Every test here gets it, so that none can reach a real account."""
    cloud = Cloud()
    monkeypatch.setattr(jobs, "saved_account", lambda: cloud)
    return cloud
