"""Keeps NumPy's matrix products on one thread.

OpenBLAS splits even a 32 × 32 product among threads that spin as they wait for each other. On two cores with one of
them busy, that made a 5-qubit chain four times slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

# Finding the libraries takes milliseconds, so it is done once.
_controller = cache(ThreadpoolController)


def single_thread(function: Callable[P, T]) -> Callable[P, T]:
    """The thread count belongs to the whole process, so it is put back when the function returns."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
