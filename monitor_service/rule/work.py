"""Long work that can be interrupted, so that a server can let runs take turns."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

#: A generator that yields after each short step, and returns its result.
Work = Generator[None, None, T]


def finish(work: Work[T]) -> T:
    """Do all of it now."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result
