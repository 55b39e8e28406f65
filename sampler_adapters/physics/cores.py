"""How many cores this process may use, often far fewer than a cluster's node has, and a limit on BLAS's threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

# The first of these that is set counts, so that OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=8 gives 8.
THREAD_SETTINGS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")

# Finding the libraries takes milliseconds, so it is done once.
_controller = cache(ThreadpoolController)
_is_worker = ContextVar("is_worker", default=False)


def available_cores() -> int:
    """The least of the process's CPU affinity, its cgroups' quotas, its Slurm allocation and its thread setting."""
    if _is_worker.get():
        return 1
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = next(filter(None, map(_count_in, THREAD_SETTINGS)), None)
    limits = [affinity, threads, _count_in("SLURM_CPUS_PER_TASK"), *map(_quota, _cgroup_folders())]
    return min(limit for limit in limits if limit)


@contextmanager
def as_worker() -> Iterator[None]:
    """Leave this thread one available core, since other workers have the rest."""
    token = _is_worker.set(True)
    try:
        yield
    finally:
        _is_worker.reset(token)


def on_all_cores(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """The function's value for each item, from a thread for each core. Ctrl-C waits only for the items under way."""
    if len(items) < 2 or (cores := available_cores()) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(function, items))


def _count_in(variable: str) -> int | None:
    """The positive number in an environment variable. OpenMP allows a list, which starts with the outermost level."""
    first = os.environ.get(variable, "").partition(",")[0].strip()
    return (int(first) or None) if first.isdecimal() else None


def _cgroup_folders() -> Iterator[Path]:
    """The folders of the process's CPU cgroup and of all its ancestors, since a quota on any of them binds."""
    try:
        lines = os.fsdecode(_OWN_CGROUPS.read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        # Version 2 names no controller. Version 1 has a tree for each.
        if not controllers or "cpu" in controllers.split(","):
            tree, group = _CGROUP_ROOT / ("cpu" if controllers else ""), Path(name.lstrip("/"))
            yield from (tree / each for each in (group, *group.parents))


def _quota(folder: Path) -> int | None:
    """A cgroup's CPU quota in cores, rounded up. With no quota, version 2 has "max" and version 1 has -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            return math.ceil(quota / period) if quota > 0 else None
    return None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, for the whole process.

    OpenBLAS splits even a 32 × 32 product among threads that spin as they wait for each other, and for a while
    afterwards. On two cores with one of them busy, that made a 5-qubit chain four times slower.
    """
    with _controller().limit(limits=1, user_api="blas"):
        yield


def single_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the function's matrix products on one thread, and put the process's thread count back when it returns."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with one_blas_thread():
            return function(*args, **kwargs)

    return limited
