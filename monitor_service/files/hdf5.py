"""HDF5, through h5py. That includes MATLAB's format 7.3, and the tables that pandas writes by default."""

import math
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.files.arrays import Array, Arrays, damage_named
from monitor_service.files.source import too_large

with needs_extra():
    import h5py

# A chunk is decompressed whole, however little of it is asked for.
_MOST_CHUNK_BYTES = 2**30
_MOST_NAMES = 10_000


class _DataSet:
    """MATLAB stores the transpose, and a complex number as a pair.

    Args:
        column: The one to give, of a block of pandas.
    """

    def __init__(self, data: Any, column: int | None = None) -> None:
        self._data, self._column = data, column
        self._is_transposed = "MATLAB_class" in data.attrs
        self._is_paired = self._is_transposed and data.dtype.names == ("real", "imag")
        shape = data.shape[::-1] if self._is_transposed else data.shape
        self.shape: tuple[int, ...] = shape if column is None else shape[:1]
        self.dtype: np.dtype[Any] = np.dtype(complex) if self._is_paired else data.dtype

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        data = self._data
        with damage_named("HDF5"):
            if data.external or data.is_virtual:
                raise InvalidInputError(f"{data.name!r} is kept in other files, which are not read; save it whole")
            if math.prod(data.chunks or ()) * data.dtype.itemsize > _MOST_CHUNK_BYTES:
                raise too_large(_MOST_CHUNK_BYTES)
            if self._is_transposed:
                values = data[..., rows].T
            else:
                values = data[rows] if self._column is None else data[rows, self._column]
        return np.asarray(values["real"] + 1j * values["imag"] if self._is_paired else values)


def hdf5_arrays(file: IO[bytes], stack: ExitStack) -> Arrays:
    """Links to other files are not followed."""
    arrays: dict[str, Array] = {}

    def visit(name: str, item: Any) -> None:
        if len(arrays) > _MOST_NAMES:
            raise InvalidInputError(
                f"it has over {_MOST_NAMES:,} data sets; copy those that you need into another file"
            )
        if "MATLAB_sparse" in item.attrs:
            raise InvalidInputError(f"{name!r} is sparse, which is read only from format 7; save it with -v7")
        if _is_frame(item):
            arrays.update(_pandas_columns(name, item))
        # MATLAB keeps the parts of its cells and objects under names with a #, and its text as numbers.
        elif isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            is_text = item.attrs.get("MATLAB_class") in ("char", b"char")
            if not is_text and not _is_frame(item.parent):
                arrays[name] = _DataSet(item)

    with damage_named("HDF5"):
        stack.enter_context(h5py.File(file, "r")).visititems(visit)
    return arrays


def _is_frame(group: Any) -> bool:
    return group.attrs.get("pandas_type") in ("frame", b"frame")


def _pandas_columns(name: str, group: Any) -> dict[str, Array]:
    """A block of text is a pickle, so it is given as an array of objects, which no reader takes."""
    columns: dict[str, Array] = {}
    for block in range(group.attrs["nblocks"]):
        values = group[f"block{block}_values"]
        for at, label in enumerate(group[f"block{block}_items"][:_MOST_NAMES].astype(str).tolist()):
            columns[f"{name}/{label}"] = _DataSet(values, at) if values.ndim == 2 else np.empty(0, object)
    return columns
