"""MATLAB's .mat from format 4 to 7, through SciPy, which reads a file whole."""

import io
import struct
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.sparse import issparse

from monitor_service.files.named_arrays import Array, Arrays, Unread, damage_named
from monitor_service.files.source import too_large

_HEADER_BYTES = 128
_COMPRESSED = 15
_TRIAL = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"


class SparseArray:
    """A SciPy sparse matrix, made dense only once its shape has been accepted."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape: tuple[int, ...] = matrix.shape
        self.dtype: np.dtype[Any] = matrix.dtype

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        with damage_named("sparse matrix"):
            if hasattr(self._matrix, "check_format"):
                # Indices out of range would write beyond the dense array.
                self._matrix.check_format(full_check=True)
            return np.asarray(self._matrix.tocsr()[rows].toarray())


def matlab_arrays(data: bytes, limit: int) -> Arrays:
    with damage_named(".mat"), warnings.catch_warnings(action="ignore"):
        # Format 4 has no header, and SciPy reads it in Python, which cannot crash.
        if data.startswith(b"MATLAB") and not _is_checksummed(data, limit):
            _try_apart(data)
        variables = scipy.io.loadmat(cast("str", io.BytesIO(data)))
        return dict(pair for name, value in variables.items() if name[0] != "_" for pair in _numbers_in(name, value))


def unread_variable(matlab_class: str, sides: tuple[int, ...] | None = None) -> Unread:
    if matlab_class == "char":
        return Unread("text", sides)
    return Unread(f"a MATLAB {matlab_class:.40}; save plain arrays, or a table with writetable", sides)


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if issparse(value):
        yield name, SparseArray(value)
    elif value.dtype.kind in "iufc":
        yield name, value if value.size else np.empty(0)
    elif value.dtype.names and value.size == 1 and type(value) is np.ndarray:
        for field in value.dtype.names:
            yield from _numbers_in(f"{name}/{field}", value[field].item())
    elif type(value) is np.ndarray:
        kinds = {"U": "char", "V": "struct array"}
        characters = (value.itemsize // np.dtype("U1").itemsize,) if value.dtype.kind == "U" else ()
        yield name, unread_variable(kinds.get(value.dtype.kind, "cell"), value.shape + characters)
    else:
        yield name, unread_variable("table or other object")


def _try_apart(data: bytes) -> None:
    """A damaged tag can crash SciPy's reader, and with it the caller's whole session."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], input=data, capture_output=True, check=False)
    if trial.returncode:
        raise ValueError("".join(trial.stderr.decode(errors="replace").splitlines()[-1:]) or "a tag is damaged")


def _is_checksummed(data: bytes, limit: int) -> bool:
    """Whether each variable is compressed, as by default, and is intact. Refuses more than `limit` bytes of them."""
    are_whole = True
    order, at, room = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">", _HEADER_BYTES, limit
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        stream, at = zlib.decompressobj(), at + 8 + size
        for start in range(at - size, min(at, len(data)), 2**14) if kind == _COMPRESSED else ():
            if (room := room - len(stream.decompress(data[start : min(start + 2**14, at)]))) < 0:
                raise too_large(limit)
        are_whole &= stream.eof
    return are_whole
