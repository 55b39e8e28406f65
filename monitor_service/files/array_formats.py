"""Opens the arrays of a file, whichever format it has.

NumPy's .npy and .npz are read here, a chunk at a time and never through pickle. MATLAB and HDF5 have their own modules.
"""

import io
import logging
import math
import tokenize
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.named_arrays import Arrays, Unread, damage_named, listed
from monitor_service.files.source import Kind, Source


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


_log = logging.getLogger(__name__)


def open_arrays(
    source: Source,
    kind: Kind,
    stack: ExitStack,
    *,
    in_memory: int,
    on_disk: int,
    note: Callable[[str], None] = _log.warning,
) -> Arrays:
    """The two limits are on the bytes that may be held in memory, and copied to a temporary file.

    `note` is told what is ignored about an array, once that array is read.
    """
    if kind == Kind.NPY:
        return npy_arrays(source, stack)
    if kind == Kind.ZIP:
        return npz_arrays(open_zip(source.as_file(stack, on_disk), stack), stack)
    # These libraries are slow to import, and one is optional.
    if kind == Kind.MATLAB and source.peek(8) != b"MATLAB 7":
        from monitor_service.files.matlab import matlab_arrays

        arrays = matlab_arrays(source.read_whole(in_memory), in_memory)
    else:
        from monitor_service.files.hdf5 import hdf5_arrays

        arrays = hdf5_arrays(source.as_file(stack, on_disk), stack, note)
    if all(isinstance(array, Unread) for array in arrays.values()):
        raise InvalidInputError("it has no arrays of numbers" + (f", only {listed(arrays)}" if arrays else ""))
    return arrays
