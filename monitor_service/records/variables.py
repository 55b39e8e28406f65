"""Files that hold arrays: one table, or an array for each column."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.records import names
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import CHUNK_ROWS, Chunk
from monitor_service.records.dialect import Dialect

Table = dict[str, NDArray[Any]]


class Array(Protocol):
    """An array that may be on disk. Its rows are asked for in order, each once."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


def read_variables(arrays: Mapping[str, Array], dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """One array is a table. Several are its columns, by their names."""
    keys = list(arrays)
    if len(keys) == 1 and (names.plain(keys[0]) not in names.meanings(dialect) or not _is_column(arrays[keys[0]])):
        tables = _one_array(arrays[keys[0]], dialect, keys[0])
    else:
        tables = _columns({meaning: arrays[keys[at]] for meaning, at in names.by_name(keys, dialect).items()})
    done = 0
    for table in tables:
        count = len(table["omega"])
        with np.errstate(all="ignore"):
            chunk = cells.chunk(table, done + 1 + np.arange(count))
        done += count
        yield chunk


def _is_column(array: Array) -> bool:
    """MATLAB and Octave have no vectors, only matrices of one row or one column."""
    return not array.dtype.names and (len(array.shape) == 1 or (len(array.shape) == 2 and 1 in array.shape))


def _pieces(array: Array) -> Iterator[NDArray[Any]]:
    """At least one."""
    for start in range(0, max(array.shape[0], 1), CHUNK_ROWS):
        yield array[start : start + CHUNK_ROWS]


def _one_array(array: Array, dialect: Dialect, name: str) -> Iterator[Table]:
    places: names.Places = {}
    for rows in _pieces(array):
        if fields := array.dtype.names:
            places = places or names.by_name(fields, dialect)
            yield {meaning: rows[fields[at]] for meaning, at in places.items()}
            continue
        if array.dtype.kind not in "iuf":
            raise InvalidInputError("it holds text; save numbers, or an array for each column")
        rows = rows.reshape(len(rows), math.prod(array.shape[1:]))
        if not places and name and rows.shape[1] == 1:
            dialect.note(f"taking its one array, {name!r}, as omega")
        with np.errstate(all="ignore"):
            places = places or names.without_names(rows[:300].astype(float), dialect)
        yield {meaning: rows[:, at] for meaning, at in places.items()}


def _columns(arrays: Mapping[str, Array]) -> Iterator[Table]:
    shapes = {meaning: array.shape for meaning, array in arrays.items()}
    if len({math.prod(shape) for shape in shapes.values()}) > 1 or not all(map(_is_column, arrays.values())):
        raise InvalidInputError(f"its arrays must be plain columns of one length, and have the shapes {shapes}")
    upright = [array[:1].ravel() if array.shape[0] == 1 else array for array in arrays.values()]
    for columns in zip(*map(_pieces, upright), strict=True):
        yield {meaning: column.ravel() for meaning, column in zip(arrays, columns, strict=True)}
