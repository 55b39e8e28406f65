"""NumPy's .npy and .npz, read a chunk at a time and never through pickle."""

import io
import math
import tokenize
import warnings
import zipfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.arrays import Arrays, damage_named
from monitor_service.files.source import Source


class _Array:
    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                self.shape, self._by_column, self.dtype = read_header(file)
        except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
            raise InvalidInputError(f"it is not a whole .npy array ({error!s:.80})") from None
        if min(self.shape, default=0) < 0:
            raise InvalidInputError(f"its array has the shape {self.shape}")
        self._file, self._stack, self._is_copied = file, stack, False

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        if self.dtype.hasobject or not self.dtype.itemsize:
            raise InvalidInputError(f"it holds {self.dtype!s:.60}; save numbers, since pickles are never loaded")
        length = self.shape[0] if self.shape else 1
        start, end, _ = rows.indices(length) if self.shape else (0, 1, 1)
        if end - start == length:
            piece = self._read(math.prod(self.shape)).reshape(self.shape, order="F" if self._by_column else "C")
        elif self._by_column and len(self.shape) == 2:
            piece = np.column_stack(
                [self._column(column * length + start, end - start) for column in range(self.shape[1])]
            )
        else:
            piece = self._read((end - start) * math.prod(self.shape[1:])).reshape(end - start, *self.shape[1:])
        with damage_named(".npy"):
            if end == length and self._file.read(1):
                raise InvalidInputError("more follows its first array; join the arrays, and save them as one")
        return piece

    def _column(self, first: int, count: int) -> NDArray[Any]:
        if not self._is_copied:
            with damage_named(".npy"):
                self._file, self._is_copied = Source(self._file).as_file(self._stack), True
        self._file.seek(min(first * self.dtype.itemsize, 2**40))
        return self._read(count)

    def _read(self, count: int) -> NDArray[Any]:
        with damage_named(".npy"):
            data = self._file.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise InvalidInputError(f"it is cut short: its header promises the shape {self.shape}")
        return np.frombuffer(data, self.dtype)


def npy_arrays(source: Source, stack: ExitStack) -> Arrays:
    return {"": _Array(io.BufferedReader(source), stack)}


def open_zip(file: IO[bytes], stack: ExitStack) -> zipfile.ZipFile:
    with damage_named("zip"):
        return stack.enter_context(zipfile.ZipFile(file))


def npz_arrays(archive: zipfile.ZipFile, stack: ExitStack) -> Arrays:
    members = archive.namelist()
    if not members or not all(member.endswith(".npy") for member in members):
        is_sheet = "content.xml" in members
        problem = (
            "an OpenDocument file; save it as .xlsx or CSV" if is_sheet else "a zip archive but no .npz; unpack it"
        )
        raise InvalidInputError(f"it is {problem}")
    if len(set(members)) < len(members):
        raise InvalidInputError("it has two arrays of one name; join them, and save them as one")
    with damage_named(".npz"):
        return {name.removesuffix(".npy"): _Array(stack.enter_context(archive.open(name)), stack) for name in members}
