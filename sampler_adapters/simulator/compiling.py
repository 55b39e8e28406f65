"""How Numba compiles this project's loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def cached(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # There is nowhere to write a cache, as in a read-only container.
        return cast(F, numba.njit(**_OPTIONS)(function))


def inner(function: F) -> F:
    # These allocate nothing. Counting the references to their arguments would take longer than a small product.
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))
