"""NumPy's .npy and .npz, read a chunk at a time and never through pickle."""

import io
import math
import shutil
import tempfile
import tokenize
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.records import names
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import CHUNK_ROWS, Chunk
from monitor_service.records.dialect import Dialect
from monitor_service.records.source import Source

_WIDEST_ROW_BYTES = 4096


class _Array:
    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                self.shape, by_column, self.dtype = read_header(file)
        except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
            raise InvalidInputError(f"it is not a whole .npy array ({error!s:.80})") from None
        kinds = [self.dtype[name] for name in self.dtype.names or ()] or [self.dtype]
        if self.dtype.hasobject or any(kind.kind not in "iufSU" for kind in kinds):
            raise InvalidInputError(f"it holds {self.dtype!s:.60}; save real numbers, since pickles are never loaded")
        self._row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        if (
            not 1 <= len(self.shape) <= 2 - bool(self.dtype.names)
            or min(self.shape) < 0
            or not 0 < self._row_bytes <= _WIDEST_ROW_BYTES
        ):
            raise InvalidInputError(
                f"its array has the shape {self.shape}; it needs a row for each event, so transpose it"
            )
        self._file, self._by_column = file, by_column and len(self.shape) == 2
        if self._by_column:
            self._file = _seekable(file, stack)

    def chunks(self) -> Iterator[NDArray[Any]]:
        """At least one, each with a row for each event."""
        for start in range(0, max(self.shape[0], 1), CHUNK_ROWS):
            count = min(CHUNK_ROWS, self.shape[0] - start)
            if not self._by_column:
                yield self._read(count * self._row_bytes).reshape(count, *self.shape[1:])
                continue
            columns = []
            for column in range(self.shape[1]):
                self._file.seek(min((column * self.shape[0] + start) * self.dtype.itemsize, 2**40))
                columns.append(self._read(count * self.dtype.itemsize))
            yield np.column_stack(columns)
        if self._file.read(1):
            raise InvalidInputError("more follows its first array; join the arrays, and save them as one")

    def _read(self, size: int) -> NDArray[Any]:
        if len(data := self._file.read(size)) < size:
            raise InvalidInputError(f"it is cut short: its header promises {self.shape[0]:,} rows")
        return np.frombuffer(data, self.dtype)


def read_npy(source: Source, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    with ExitStack() as stack:
        yield from _numbered(_one_array(_Array(io.BufferedReader(source), stack), dialect), cells)


def read_npz(source: Source, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """One array, as in a .npy file, or one array for each column."""
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(_seekable(source, stack)))
            members = archive.namelist()
            if not members or not all(member.endswith(".npy") for member in members):
                raise InvalidInputError("it is a zip file but no .npz; save a spreadsheet as CSV")
            keys = [member.removesuffix(".npy") for member in members]
            if len(keys) == 1 and names.plain(keys[0]) not in names.meanings(dialect):
                tables = _one_array(_Array(stack.enter_context(archive.open(members[0])), stack), dialect, keys[0])
            else:
                places = names.by_name(keys, dialect)
                tables = _columns(
                    {m: _Array(stack.enter_context(archive.open(members[at])), stack) for m, at in places.items()}
                )
            yield from _numbered(tables, cells)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError, UnicodeDecodeError) as error:
        raise InvalidInputError(f"it is not a whole .npz file ({error!s:.80})") from None


def _one_array(array: _Array, dialect: Dialect, name: str = "") -> Iterator[dict[str, NDArray[Any]]]:
    places: names.Places = {}
    for rows in array.chunks():
        if fields := array.dtype.names:
            places = places or names.by_name(fields, dialect)
            yield {meaning: rows[fields[at]] for meaning, at in places.items()}
        else:
            if array.dtype.kind in "SU":
                raise InvalidInputError("it holds text; save numbers, or an array for each column in a .npz")
            rows = rows.reshape(len(rows), math.prod(array.shape[1:]))
            if not places and name and rows.shape[1] == 1:
                dialect.note(f"taking its one array, {name!r}, as omega")
            with np.errstate(all="ignore"):
                places = places or names.without_names(rows[:300].astype(float), dialect)
            yield {meaning: rows[:, at] for meaning, at in places.items()}


def _columns(arrays: dict[str, _Array]) -> Iterator[dict[str, NDArray[Any]]]:
    shapes = {meaning: array.shape for meaning, array in arrays.items()}
    if (
        len(set(shapes.values())) > 1
        or len(shapes["omega"]) != 1
        or any(array.dtype.names for array in arrays.values())
    ):
        raise InvalidInputError(f"its arrays must be plain columns of one length, and have the shapes {shapes}")
    for columns in zip(*(array.chunks() for array in arrays.values()), strict=True):
        yield dict(zip(arrays, columns, strict=True))


def _numbered(tables: Iterator[dict[str, NDArray[Any]]], cells: Cells) -> Iterator[Chunk]:
    done = 0
    for table in tables:
        count = len(table["omega"])
        with np.errstate(all="ignore"):
            chunk = cells.chunk(table, done + 1 + np.arange(count))
        done += count
        yield chunk


def _seekable(stream: Any, stack: ExitStack) -> IO[bytes]:
    """The rest of a stream, which may be a pipe or gzip, on disk."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy
