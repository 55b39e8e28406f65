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
from monitor_service.records.chunk import Chunk
from monitor_service.records.dialect import Dialect
from monitor_service.records.source import Source
from monitor_service.records.variables import Array, read_variables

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

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        start, end, _ = rows.indices(self.shape[0])
        if self._by_column:
            columns = []
            for column in range(self.shape[1]):
                self._file.seek(min((column * self.shape[0] + start) * self.dtype.itemsize, 2**40))
                columns.append(self._read((end - start) * self.dtype.itemsize))
            piece = np.column_stack(columns)
        else:
            piece = self._read((end - start) * self._row_bytes).reshape(end - start, *self.shape[1:])
        if end == self.shape[0] and self._file.read(1):
            raise InvalidInputError("more follows its first array; join the arrays, and save them as one")
        return piece

    def _read(self, size: int) -> NDArray[Any]:
        if len(data := self._file.read(size)) < size:
            raise InvalidInputError(f"it is cut short: its header promises {self.shape[0]:,} rows")
        return np.frombuffer(data, self.dtype)


def read_npy(source: Source, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    with ExitStack() as stack:
        yield from read_variables({"": _Array(io.BufferedReader(source), stack)}, dialect, cells)


def read_npz(source: Source, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """One array, as in a .npy file, or one array for each column."""
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(_seekable(source, stack)))
            members = archive.namelist()
            if not members or not all(member.endswith(".npy") for member in members):
                raise InvalidInputError("it is a zip file but no .npz; save a spreadsheet as CSV")
            keys = [member.removesuffix(".npy") for member in members]
            known = names.meanings(dialect)
            # Other arrays may be anything, a pickle too, so they are not even opened.
            arrays: dict[str, Array] = {
                key: _Array(stack.enter_context(archive.open(member)), stack)
                if len(keys) == 1 or names.plain(key) in known
                else np.empty(0)
                for key, member in zip(keys, members, strict=True)
            }
            yield from read_variables(arrays, dialect, cells)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError, UnicodeDecodeError) as error:
        raise InvalidInputError(f"it is not a whole .npz file ({error!s:.80})") from None


def _seekable(stream: Any, stack: ExitStack) -> IO[bytes]:
    """The rest of a stream, which may be a pipe or gzip, on disk."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy
