"""The cores that a process may use, and the engine that keeps to them."""

import os
import threading

import numpy as np
import pytest

from sampler_adapters import Bath
from sampler_adapters.bath import round_loop
from sampler_adapters.physics import cores, ising
from testbed.streams import same_groups


@pytest.fixture(autouse=True)
def _node(tmp_path, monkeypatch):
    """A machine of 128 cores, of which the process is bound to 16. Its cgroup files are in `tmp_path`."""
    for name in (*cores.THREAD_SETTINGS, "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_CGROUP_ROOT", tmp_path)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 16),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "64"}, 16),
        ({"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "8"}, 8),
        ({"OMP_NUM_THREADS": "0", "MKL_NUM_THREADS": "many", "OPENBLAS_NUM_THREADS": " 3"}, 3),
        ({"OMP_NUM_THREADS": "8", "SLURM_CPUS_PER_TASK": "2"}, 2),
    ],
)
def test_thread_settings_lower_the_count(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cores.available_cores() == expected


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "800000 100000"}, 3),
        ("0::/job", {"other/cpu.max": "100000 100000"}, 16),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ("3:cpu,cpuacct:/docker/a\n0::/", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "50000"}, 4),
    ],
)
def test_a_quota_on_the_cgroup_or_an_ancestor_lowers_the_count(tmp_path, own, files, expected):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.available_cores() == expected


def test_the_bath_engine_keeps_to_one_thread_if_told_and_gives_the_same_shots(monkeypatch):
    sample, threads, trajectory = Bath(ising(6), beta=1).shots(), set(), round_loop.trajectory
    unlimited = sample(64, 8, np.random.default_rng(0))

    def noted(*arguments):
        threads.add(threading.get_ident())
        return trajectory(*arguments)

    monkeypatch.setattr(round_loop, "trajectory", noted)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert same_groups(sample(64, 8, np.random.default_rng(0)), unlimited)
    assert len(threads) == 1
