"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager

from monitor_service.errors import MonitorError

_EXTRAS = {"psycopg": "postgres", "psycopg_pool": "postgres", "matplotlib": "plot"}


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
        raise MissingExtraError(
            f"this needs {error.name}, from the extra '{extra}': run pip install '.[{extra}]' in the checkout"
        ) from None
