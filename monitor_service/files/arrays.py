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


#: By name. Those within a group or a struct are named as in "run/omega".
Arrays = Mapping[str, Array]


def whole(array: Array, limit: int) -> NDArray[Any]:
    if math.prod(array.shape) * array.dtype.itemsize > limit:
        raise too_large(limit)
    return np.asarray(array[slice(None) if array.shape else ()])


def choose(candidates: Sequence[str], selected: str | None, noun: str, how: str = "pick one with --select NAME") -> str:
    """The one that is selected, or else the only one. `noun` is plural."""
    listed = f"{', '.join(map(repr, candidates[:20])):.400}" + ", …" * (len(candidates) > 20)
    if selected is not None and selected not in candidates:
        raise InvalidInputError(f"it has no {selected!r:.60}; its {noun} are {listed or 'none'}", field="select")
    if selected is None and len(candidates) != 1:
        raise InvalidInputError(
            f"it has {len(candidates)} {noun}: {listed}; {how}" if candidates else f"it has no {noun}"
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
