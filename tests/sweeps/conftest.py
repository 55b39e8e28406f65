from concurrent.futures import ThreadPoolExecutor

import pytest

from sampler_adapters import sweep
from testbed.swept import QUICK, spin


@pytest.fixture(scope="session")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="session")
def scanned(threads, tmp_path_factory):
    """A finished sweep and its folder. Every other way to run these points must give these rows."""
    folder = tmp_path_factory.mktemp("scan")
    return sweep(spin, {"beta": [0.5, 1], "field": [1]}, seed=7, folder=folder, executor=threads, **QUICK), folder
