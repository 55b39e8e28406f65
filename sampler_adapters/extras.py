"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager

from monitor_service import MonitorError

_EXTRAS = {
    "qiskit": "qiskit",
    "qiskit_aer": "qiskit",
    "qiskit_ibm_runtime": "ibm",
    "qutip": "qutip",
    "matplotlib": "plot",
}


class MissingExtraError(MonitorError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs_extra() -> Iterator[None]:
    """Around imports of optional packages, turns a missing one into a line that names its extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        extra = _EXTRAS[error.name]
        raise MissingExtraError(
            f"this needs {error.name}, from the extra '{extra}': run pip install '.[{extra}]' in the checkout"
        ) from None
