import gc
import os
import signal
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from monitor_service import EmbeddedMonitor, MonitorClient
from testbed.postgres import Postgres
from testbed.processes import ServerProcess
from tests.release.code import FIRST, LATEST, NO_HISTORY, Release, unpack_release

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and the commands that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

NO_REFERENCE = "GIBBS_MONITOR_REFERENCE does not name the folder of outside reference data"


def _fail_if_skipped(report):
    """In CI a skip would hide a missing program. Only what cannot be installed is excused."""
    if os.environ.get("GIBBS_TESTS_MUST_RUN") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if NO_REFERENCE not in reason and NO_HISTORY not in reason:
            report.outcome, report.longrepr = "failed", f"{reason}, but GIBBS_TESTS_MUST_RUN is set"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports a dozen large libraries, whose objects last, so the garbage collector may leave them alone."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _private_environment(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith("GIBBS_MONITOR_") and name != "GIBBS_MONITOR_REFERENCE":
            monkeypatch.delenv(name)
    monkeypatch.setenv("GIBBS_MONITOR_SPOOL", str(tmp_path / "spool"))
    monkeypatch.setenv("GIBBS_MONITOR_JOBS", str(tmp_path / "jobs"))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("GIBBS_MONITOR_REFERENCE")
    if not folder:
        pytest.skip(NO_REFERENCE)
    return Path(folder).resolve()


def _shared_release(commit, tmp_path_factory):
    """The workers share one copy, and so compile it once."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / commit
    with FileLock(folder.with_suffix(".lock")):
        return Release(folder) if folder.exists() else unpack_release(commit, folder)


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The first release, which lacks the most."""
    return _shared_release(FIRST, tmp_path_factory)


@pytest.fixture(scope="session")
def latest_release(tmp_path_factory):
    return _shared_release(LATEST, tmp_path_factory)


@pytest.fixture(params=["release", "latest_release"])
def any_release(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def monitor(tmp_path):
    with EmbeddedMonitor(store=tmp_path / "embedded.db", http="127.0.0.1:0") as embedded:
        yield embedded


@pytest.fixture
def client(monitor):
    with MonitorClient(monitor.address, patience=20) as connected:
        yield connected


@pytest.fixture
def server(tmp_path):
    process = ServerProcess(tmp_path / "served.db")
    process.start()
    yield process
    process.kill()


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as database:
        yield database


@pytest.fixture(params=["sqlite", "postgresql"])
def store_place(request, tmp_path):
    """An empty store of each kind."""
    return (
        str(tmp_path / "runs.db") if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    )
