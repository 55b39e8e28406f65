"""HDF5, through h5py. That includes netCDF 4, MATLAB's format 7.3, Julia's JLD2, and the tables that pandas writes."""

import math
import pickletools
import re
from collections.abc import Callable
from contextlib import ExitStack
from itertools import pairwise
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.files.matlab import SparseArray, unread_variable
from monitor_service.files.named_arrays import Array, Arrays, Unread, damage_named
from monitor_service.files.source import too_large

with needs_extra():
    import h5py

# A chunk is decompressed whole, however little of it is asked for.
_MOST_CHUNK_BYTES = 2**30
_MOST_NAMES = 10_000
_MOST_LINKS = 16
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+|struct")
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
# The attributes that `_unpacked` applies, and those in which libraries keep their own books.
_KNOWN_ATTRIBUTES = re.compile(
    "|".join(_PACKING) + r"|_Unsigned"
    r"|MATLAB_\w+|Python\..+|H5PATH|_Netcdf4\w+|_NCProperties|(DIMENSION|REFERENCE)_LIST|NAME"
    r"|CLASS|VERSION|TITLE|FLAVOR|FILTERS|NROWS|EXTDIM|PYTABLES_FORMAT_VERSION|FIELD_\d+_\w+"
)
_PANDAS_ATTRIBUTES = re.compile(
    r"pandas_\w+|encoding|errors|ndim|nblocks|kind|name|transposed|freq|index_class|table_type|nan_rep|levels|info"
    r"|metadata|non_index_axes|data_columns|.+_(variety|nlevels|cols|kind|meta|dtype)"
)


class _DataSet:
    """A data set's values as they were meant. MATLAB and Julia store the transpose, and a complex number as a pair.

    Args:
        on_read: Is given the data set before its first values are read.
        column: The column to give, if the data set is a block of pandas.
    """

    def __init__(
        self, data: Any, on_read: Callable[[Any], None], *, is_transposed: bool = False, column: int | None = None
    ) -> None:
        self._data, self._on_read, self._column, self._is_transposed = data, on_read, column, is_transposed
        self._is_paired = is_transposed and data.dtype.names in (("real", "imag"), ("re", "im"))
        shape = data.shape[::-1] if is_transposed else data.shape
        self.shape: tuple[int, ...] = shape if column is None else shape[:1]
        self.dtype: np.dtype[Any] = np.dtype(complex) if self._is_paired else data.dtype
        if _text(data.parent, "pandas_type") == "frame_table" and self.dtype.names:
            index = _table_index_name(data.parent)
            is_free = index not in self.dtype.names
            fields = [(index if is_free and name == "index" else name, self.dtype[name]) for name in self.dtype.names]
            self.dtype = np.dtype(fields)

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        with damage_named("HDF5"):
            self._on_read(self._data)
            if self._is_transposed and self.shape:
                values = _read(self._data, (..., rows)).T
            else:
                values = _read(self._data, rows if self._column is None else (rows, self._column))
            values = _complex(values) if self._is_paired else values
            return _unpacked(values.astype(self.dtype) if self.dtype.names else values, self._data)


class _Coded:
    """One level of a MultiIndex of pandas: its distinct values, and each row's place among them."""

    def __init__(self, values: Any, places: Any) -> None:
        self._values, self._places = values, places
        self.shape: tuple[int, ...] = places.shape
        self.dtype: np.dtype[Any] = values.dtype

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        with damage_named("HDF5"):
            places = _read(self._places, rows)
            return np.ma.masked_where(places < 0, _read_whole(self._values)[places])


class _Sparse:
    """A sparse matrix of MATLAB, which is a group of compressed columns. One of zeros has no `data` and no `ir`."""

    def __init__(self, group: Any) -> None:
        self._parts = {name: _follow(group, name) for name in group}
        self.shape: tuple[int, int] = (int(group.attrs["MATLAB_sparse"]), len(self._parts["jc"]) - 1)
        is_complex = "data" in self._parts and self._parts["data"].dtype.names
        self.dtype: np.dtype[Any] = np.dtype(complex if is_complex else float)

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        with damage_named("HDF5"):
            values, places, starts = (
                _read_whole(self._parts[name]) if name in self._parts else np.empty(0) for name in ("data", "ir", "jc")
            )
            values = _complex(values) if values.dtype.names else values
            matrix = csc_array((values, places.astype(np.int64), starts.astype(np.int64)), shape=self.shape)
        return SparseArray(matrix)[rows]


def hdf5_arrays(file: IO[bytes], stack: ExitStack, note: Callable[[str], None]) -> Arrays:
    """Links within the file are followed, and all names of one data set give the same object."""
    is_julia = file.read(64).startswith((b"HDF5-based Julia", b"Julia data file"))
    listing = _Listing(note, is_julia)
    with damage_named("HDF5"):
        listing.add_members("", stack.enter_context(h5py.File(file, "r")), ())
    return listing.arrays


class _Listing:
    def __init__(self, note: Callable[[str], None], is_julia: bool) -> None:
        self.arrays: dict[str, Array] = {}
        self._note, self._is_julia = note, is_julia
        self._by_item: dict[Any, Array] = {}
        self._noted: set[Any] = set()
        self._names = 0

    def add_members(self, prefix: str, group: Any, parents: tuple[Any, ...]) -> None:
        parents = (*parents, group)
        for name in group:
            self._names += 1
            if max(len(self.arrays), self._names // 10) > _MOST_NAMES:
                raise InvalidInputError(
                    f"it has over {_MOST_NAMES:,} data sets; copy those that you need into another file"
                )
            # MATLAB keeps the parts of its cells and objects there, and PyTables its search indexes.
            if name in ("#refs#", "#subsystem#", "_i_table"):
                continue
            path, item = prefix + name, _follow(group, name)
            if isinstance(item, Unread):
                self.arrays[path] = item
            elif isinstance(item, h5py.Datatype) or item in parents:
                continue
            elif item in self._by_item:
                self.arrays[path] = self._by_item[item]
            elif (array := self._array(item)) is not None:
                self.arrays[path] = self._by_item[item] = array
            elif _text(item, "pandas_type") == "frame":
                self._add_frame(path, item)
            else:
                self.add_members(f"{path}/", item, parents)

    def _array(self, item: Any) -> Array | None:
        """None for a group that has arrays of its own."""
        matlab_class = _text(item, "MATLAB_class")
        if "MATLAB_sparse" in item.attrs:
            return _Sparse(item) if "jc" in item else Unread("a sparse matrix with parts missing")
        if "MATLAB_object_decode" in item.attrs or (matlab_class and not _MATLAB_NUMBERS.fullmatch(matlab_class)):
            # An object's data set holds a handle, whose shape says nothing of the object's.
            has_own_shape = matlab_class in ("char", "cell") and isinstance(item, h5py.Dataset)
            return unread_variable(matlab_class or "object", item.shape if has_own_shape else None)
        if isinstance(item, h5py.Group):
            return None
        if item.shape is None or item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if h5py.check_ref_dtype(item.dtype):
            return Unread("an array of references")
        if _text(item, "NAME").startswith("This is a netCDF dimension but not"):
            return Unread("a netCDF dimension with no values")
        return _DataSet(item, self._note_oddities, is_transposed=bool(matlab_class) or self._is_julia)

    def _add_frame(self, path: str, group: Any) -> None:
        parts = {name: _follow(group, name) for name in group}
        columns: dict[str, Array] = {}
        try:
            for block in range(group.attrs["nblocks"]):
                values = parts[f"block{block}_values"]
                labels = _read(parts[f"block{block}_items"], slice(_MOST_NAMES)).tolist()
                for at, label in enumerate(labels):
                    name = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
                    columns[name] = (
                        _DataSet(values, self._note_oddities, column=at)
                        if values.ndim == 2 and "value_type" not in values.attrs
                        else Unread("text or dates as pandas stores them; save the frame as Parquet")
                    )
        except InvalidInputError as error:
            self.arrays[path] = Unread(f"a frame of pandas, whose {error}")
            return
        levels = range(group.attrs.get("axis1_nlevels", 0))
        for at, index in enumerate([parts[f"axis1_level{level}"] for level in levels] or [parts["axis1"]]):
            # No name is stored as the pickle of None.
            name = _text(index, "name").removesuffix("N.")
            if name or levels or not _counts_rows(index):
                values = _Coded(index, parts[f"axis1_label{at}"]) if levels else _DataSet(index, self._note_oddities)
                columns.setdefault(name or f"index_level_{at}", values)
        self.arrays.update({f"{path}/{name}": column for name, column in columns.items()})

    def _note_oddities(self, data: Any) -> None:
        """Name the attributes of a data set and of its groups that are not applied, and any part never written."""
        if data in self._noted:
            return
        chunks = math.prod(-(-size // chunk) for size, chunk in zip(data.shape, data.chunks or (), strict=False))
        is_whole = data.id.get_num_chunks() >= chunks if data.chunks else data.id.get_storage_size() > 0
        if data.size and not (is_whole or data.external or data.is_virtual):
            self._note(f"part of {data.name!r} was never written, and reads as {data.fillvalue}")
        elif data.dtype.kind in "iuf" and data.fillvalue and "_FillValue" not in data.attrs:
            self._note(f"{data.name!r} reads as {data.fillvalue} wherever it was never written")
        item = data
        while item not in self._noted:
            self._noted.add(item)
            others = [name for name in item.attrs if not _KNOWN_ATTRIBUTES.fullmatch(name) or _is_remark(item, name)]
            if "pandas_type" in item.attrs or "pandas_type" in item.parent.attrs:
                others = [name for name in others if not _PANDAS_ATTRIBUTES.fullmatch(name)]
            if others:
                self._note(f"ignoring the attributes {others!r:.200} of {item.name!r}")
            item = item.parent


def _follow(group: Any, name: str, depth: int = 0) -> Any:
    """The member, or an `Unread`. A soft link is followed step by step, since it may lead through an external one."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.HardLink):
        return group[name]
    if isinstance(link, h5py.ExternalLink):
        return Unread(f"a link to the file {link.filename!r:.80}; copy its data into this one")
    if link is None or depth > _MOST_LINKS:
        return Unread("a link that leads nowhere")
    item = group.file["/"] if link.path.startswith("/") else group
    for part in link.path.split("/"):
        if part not in ("", ".") and not isinstance(item, Unread):
            item = _follow(item, part, depth + 1) if isinstance(item, h5py.Group) else Unread("a broken link")
    return item


def _read(data: Any, rows: Any) -> NDArray[Any]:
    if data.external or data.is_virtual:
        raise InvalidInputError(f"{data.name!r} is kept in other files, which are not read; save it whole")
    if math.prod(data.chunks or ()) * data.dtype.itemsize > _MOST_CHUNK_BYTES:
        raise too_large(_MOST_CHUNK_BYTES)
    try:
        return np.asarray(data[rows])
    except OSError:
        settings = data.id.get_create_plist()
        for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                raise InvalidInputError(
                    f"{data.name!r} is compressed with {name.decode(errors='replace') or number!s:.40}, which h5py "
                    "lacks; save it with gzip, or in pandas with complib='zlib'"
                ) from None
        raise


def _read_whole(data: Any) -> NDArray[Any]:
    if data.nbytes > _MOST_CHUNK_BYTES:
        raise too_large(_MOST_CHUNK_BYTES)
    return _read(data, ())


def _unpacked(stored: NDArray[Any], data: Any) -> NDArray[Any]:
    """The CF conventions of netCDF: mask the stored values that are missing or invalid, then scale and shift."""
    attributes = {name: data.attrs[name] for name in _PACKING if name in data.attrs and not _is_remark(data, name)}
    if stored.dtype.kind not in "iufc":
        if attributes.keys() - {"_FillValue"}:
            raise InvalidInputError(f"{data.name!r} has a scale or a range, and is no plain array of numbers")
        if "_FillValue" in attributes:
            return np.ma.masked_where(stored == np.asarray(attributes["_FillValue"]).astype(stored.dtype), stored)
        return stored
    is_unsigned = stored.dtype.kind == "i" and _text(data, "_Unsigned").lower() == "true"
    values = stored.view(stored.dtype.str.replace("i", "u")) if is_unsigned else stored

    def numbers(name: str, count: int | None = None) -> NDArray[Any]:
        given = np.ravel(attributes.get(name, []))
        if given.dtype.kind not in "iuf" or (name in attributes and count not in (None, len(given))):
            raise InvalidInputError(f"the {name} of {data.name!r} is {given.tolist()!r:.40}, which cannot be applied")
        if name in ("scale_factor", "add_offset"):
            return given.astype(float)
        # A mark such as -999.9 equals the stored values only in their own precision.
        return given.astype(values.dtype) if is_unsigned or values.dtype.kind == "f" else given

    is_missing = np.zeros(values.shape, bool)
    for mark in (*numbers("_FillValue"), *numbers("missing_value")):
        is_missing |= np.isnan(values) if np.isnan(mark) else values == mark
    for least in (*numbers("valid_min", 1), *numbers("valid_range", 2)[:1]):
        is_missing |= values < least
    for most in (*numbers("valid_max", 1), *numbers("valid_range", 2)[1:]):
        is_missing |= values > most
    for scale in numbers("scale_factor", 1):
        values = values * scale
    for offset in numbers("add_offset", 1):
        values = values + offset
    return np.ma.masked_where(is_missing, values) if is_missing.any() else np.asarray(values)


def _is_remark(item: Any, attribute: str) -> bool:
    """Whether an attribute that should be a number is a word, as in missing_value="none", and so cannot be applied."""
    if attribute not in _PACKING or not isinstance(item.attrs[attribute], str | bytes):
        return False
    fills_text = attribute == "_FillValue" and isinstance(item, h5py.Dataset) and item.dtype.kind in "SUO"
    return not fills_text and not re.search(r"\d", _text(item, attribute))


def _complex(pairs: NDArray[Any]) -> NDArray[Any]:
    real, imaginary = pairs.dtype.names or ()
    return np.asarray(pairs[real] + 1j * pairs[imaginary])


def _text(item: Any, attribute: str) -> str:
    value = item.attrs.get(attribute)
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind == "i" and np.array_equal(_read_whole(index), np.arange(len(index)))


def _table_index_name(group: Any) -> str:
    """The name of the index is in a pickle, whose strings are listed here without loading it."""
    words = [word for code, word, _ in pickletools.genops(bytes(group.attrs["info"])) if "PUT" not in code.name]
    return next((word for key, word in pairwise(words) if key == "index_name" and isinstance(word, str)), "index")
