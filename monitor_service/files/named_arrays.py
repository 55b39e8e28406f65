"""Files of named arrays, whose shapes are known before any is read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError, MonitorError
from monitor_service.files.source import too_large


class Array(Protocol):
    """An array that may be on disk. Its rows are asked for in order, each once."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: Any, /) -> NDArray[Any]:
        """A slice, or () for an array with no axes."""


class Unread:
    """Stands for something in a file that is no array of ours, so that a note or a refusal can name it.

    Args:
        what: Such as "a link that leads nowhere", perhaps with a remedy after a semicolon.
        sides: The length of each axis, if that is known. The characters of text count as an axis.
    """

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = np.dtype("V1")

    def __init__(self, what: str, sides: tuple[int, ...] | None = None) -> None:
        self.what, self.sides = what, sides

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        raise InvalidInputError(f"it is {self.what}")


#: Arrays by name. Arrays within a group or a struct are named as in "run/omega".
Arrays = Mapping[str, Array]


def whole(array: Array, limit: int, *, may_be_masked: bool = False) -> NDArray[Any]:
    if math.prod(array.shape) * array.dtype.itemsize > limit:
        raise too_large(limit)
    values = np.asanyarray(array[slice(None) if array.shape else ()])
    if np.ma.is_masked(values) and not may_be_masked:
        raise InvalidInputError("some of its values are marked as missing, by _FillValue or the like; fill them in")
    return values if may_be_masked else np.asarray(values)


def check_readable(arrays: Arrays) -> None:
    """Refuse the first array that is `Unread`."""
    for name, array in arrays.items():
        if isinstance(array, Unread):
            raise InvalidInputError(f"{name!r:.60} cannot be read: it is {array.what}")


def listed(arrays: Arrays) -> str:
    """The names, for a note or a refusal, and what each `Unread` is."""
    names = [
        f"{name!r:.60}" + (f" ({array.what})" if isinstance(array, Unread) else "") for name, array in arrays.items()
    ]
    return ", ".join(names[:20]) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")


def choose(candidates: Sequence[str], selected: str | None, noun: str, how: str = "pick one with --select NAME") -> str:
    """The candidate that is selected, or else the only one. `noun` is plural."""
    shown = f"{', '.join(map(repr, candidates[:20])):.400}" + ", …" * (len(candidates) > 20)
    if selected is not None and selected not in candidates:
        raise InvalidInputError(f"it has no {selected!r:.60}; its {noun} are {shown or 'none'}", field="select")
    if selected is None and len(candidates) != 1:
        raise InvalidInputError(
            f"it has {len(candidates)} {noun}: {shown}; {how}" if candidates else f"it has no {noun}"
        )
    return selected or candidates[0]


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Around another library's reading of a file, which may raise nearly anything for a damaged one."""
    try:
        yield
    except MonitorError:
        raise
    except Exception as error:
        raise InvalidInputError(f"it is not a whole {kind} file ({str(error) or type(error).__name__:.100})") from None
