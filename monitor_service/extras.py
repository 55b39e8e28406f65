"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import requires

from monitor_service.errors import MonitorError

_EXTRAS = {
    "psycopg": "postgres",
    "psycopg_pool": "postgres",
    "matplotlib": "plot",
    "pyarrow": "parquet",
    "h5py": "hdf5",
    "openpyxl": "excel",
}


class MissingExtraError(MonitorError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs_extra(extras: dict[str, str] = _EXTRAS) -> Iterator[None]:
    """Around imports of optional packages, turns a missing one into a line that names its extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (extra := extras.get(error.name or "")) is None:
            raise
        packages = " ".join(f"'{requirement}'" for requirement in _requirements(extra))
        raise MissingExtraError(
            f"this needs {error.name}, from the extra '{extra}': run pip install {packages}"
        ) from None


def _requirements(extra: str) -> list[str]:
    """By their own names, which serve whether this package came from a checkout or as a wheel."""
    lines = [line.partition(";") for line in requires("gibbs-monitor") or ()]
    return [
        requirement.strip()
        for requirement, _, marker in lines
        if marker.strip().replace('"', "'") == f"extra == '{extra}'"
    ]
