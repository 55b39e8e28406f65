"""Keeps NumPy's matrix products on one thread."""

import ctypes
import importlib
import threading
from collections.abc import Callable
from contextlib import ContextDecorator


def _openblas_controls() -> tuple[Callable[[], int], Callable[[int], object]]:
    """OpenBLAS's getter and setter of its thread count, or stand-ins that do nothing where NumPy has another BLAS."""
    try:
        # A symbol is also looked for in the libraries that this one links, so this finds the very BLAS in use.
        library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
    except (ImportError, OSError):
        library = None
    for name in ("scipy_openblas_{}_num_threads64_", "scipy_openblas_{}_num_threads", "openblas_{}_num_threads"):
        if hasattr(library, name.format("get")) and hasattr(library, name.format("set")):
            return getattr(library, name.format("get")), getattr(library, name.format("set"))
    return lambda: 1, lambda _: None


class _SingleThread(ContextDecorator):
    """OpenBLAS splits even a 32 × 32 product among threads that spin as they wait for each other.

    On two cores with one of them busy, that made a 5-qubit chain four times slower. The thread count belongs to the
    whole process, so it is put back when the last caller leaves.
    """

    def __init__(self) -> None:
        self._get, self._set = _openblas_controls()
        self._lock = threading.Lock()
        self._callers = 0
        self._usual = 1

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._usual = self._get()
                self._set(1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._set(self._usual)


single_thread = _SingleThread()
