"""Files that hold arrays: one table, or an array for each column."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.arrays import Array, Arrays, Unread, check_readable, choose, listed, whole
from monitor_service.records import names
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import CHUNK_ROWS, Chunk
from monitor_service.records.dialect import Dialect

Table = dict[str, NDArray[Any]]


# A row is read whole. One that is wider than this is a record that lies on its side.
_WIDEST_ROW_BYTES = 4096
#: The most that is read at once, where a format cannot be read in parts.
MOST_BYTES = 2**30
_ESSENTIAL = ("omega", "step", "group")


def read_variables(arrays: Arrays, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """A record is one array that is a table, or the arrays of one group, which are its columns by their names."""
    chosen, known = _chosen(arrays, dialect), names.meanings(dialect)
    # Without any of these, the rest would be read as another record.
    check_readable({name: each for name, each in chosen.items() if known.get(names.plain(name)) in _ESSENTIAL})
    if all(isinstance(array, Unread) for array in chosen.values()):
        check_readable(chosen)
    chosen = {name: array for name, array in chosen.items() if not isinstance(array, Unread)}
    taken = set(map(id, chosen.values()))
    if others := {path: array for path, array in arrays.items() if id(array) not in taken}:
        dialect.note(f"ignoring {listed(others)}")
    keys = list(chosen)
    if len(keys) == 1 and (names.plain(keys[0]) not in known or not _is_column(chosen[keys[0]])):
        tables = _one_array(chosen[keys[0]], dialect, keys[0])
    else:
        tables = _columns({meaning: chosen[keys[at]] for meaning, at in names.by_name(keys, dialect).items()})
    return read_tables(tables, cells)


def read_tables(tables: Iterable[Table], cells: Cells) -> Iterator[Chunk]:
    done = 0
    for table in tables:
        count = len(table["omega"])
        for meaning, column in table.items():
            if column.dtype.kind not in "iufSUO":
                raise InvalidInputError(f"{meaning} holds {column.dtype!s:.60}; save real numbers")
            # An array has no empty cells, so NaN stands for them in the row of a group with no event.
            if "group" in table and column.dtype.kind == "f":
                table[meaning] = np.ma.masked_where(np.isnan(np.ma.filled(column, np.nan)), column)
        with np.errstate(all="ignore"):
            chunk = cells.chunk(table, done + 1 + np.arange(count))
        done += count
        yield chunk


def _chosen(arrays: Arrays, dialect: Dialect) -> Arrays:
    """By their names within their group."""
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group or "/", {})[name] = array
    known = names.meanings(dialect)

    def has_omega(labels: Iterable[str]) -> bool:
        return any(known.get(names.plain(label)) == "omega" for label in labels)

    readable = {id(array): path for path, array in arrays.items() if not isinstance(array, Unread)}
    tables = [path for path in readable.values() if math.prod(arrays[path].shape) > 1 or len(arrays) == 1]
    # Links can show one record in several groups, whole or in part. The fullest stands for them all.
    columns = {
        group: {id(array) for name, array in members.items() if names.plain(name) in known}
        for group, members in groups.items()
        if has_omega(members)
    }
    fullest: dict[str, set[int]] = {}
    for group in sorted(columns, key=lambda group: -len(columns[group])):
        if not any(columns[group] <= other for other in fullest.values()):
            fullest[group] = columns[group]
    candidates = [group for group in columns if group in fullest]
    candidates += [path for path in tables if has_omega(arrays[path].dtype.names or ()) and path not in candidates]
    selected = dialect.select and (dialect.select.strip("/") or "/")
    if selected is None or (selected not in groups and selected not in arrays):
        if not (candidates or tables):
            check_readable(arrays)
        how = "pick one with --select NAME" + ", or name columns with --columns omega=NAME" * (not candidates)
        selected = choose(candidates or tables, selected, "records" if candidates else "arrays", how)
    return groups[selected] if selected in groups else {selected.rpartition("/")[2]: arrays[selected]}


def _upright(array: Array) -> Array:
    return (
        whole(array, MOST_BYTES, may_be_masked=True).ravel() if len(array.shape) == 2 and array.shape[0] == 1 else array
    )


def _is_column(array: Array) -> bool:
    """MATLAB and Octave have no vectors, only matrices of one row or one column."""
    return not array.dtype.names and (len(array.shape) == 1 or (len(array.shape) == 2 and 1 in array.shape))


def _pieces(array: Array) -> Iterator[NDArray[Any]]:
    """At least one."""
    for start in range(0, max(array.shape[0], 1), CHUNK_ROWS):
        yield array[start : start + CHUNK_ROWS]


def _one_array(array: Array, dialect: Dialect, name: str) -> Iterator[Table]:
    # A row of up to three numbers may be one event.
    if _is_column(array) and array.shape[-1] > 3:
        array = _upright(array)
    row_bytes = array.dtype.itemsize * math.prod(array.shape[1:])
    if not 1 <= len(array.shape) <= 2 - bool(array.dtype.names) or not 0 < row_bytes <= _WIDEST_ROW_BYTES:
        raise InvalidInputError(
            f"its array has the shape {array.shape}; it needs a row for each event, so transpose it"
        )
    places: names.Places = {}
    for rows in _pieces(array):
        if fields := array.dtype.names:
            places = places or names.by_name(fields, dialect)
            yield {meaning: rows[fields[at]] for meaning, at in places.items()}
            continue
        if array.dtype.kind not in "iuf":
            held = "text" if array.dtype.kind in "SUO" else array.dtype
            raise InvalidInputError(f"it holds {held}; save real numbers, or an array for each column")
        rows = rows.reshape(len(rows), math.prod(array.shape[1:]))
        if not places and name and rows.shape[1] == 1:
            dialect.note(f"taking its one array, {name!r}, as omega")
        with np.errstate(all="ignore"):
            places = places or names.without_names(np.ma.filled(rows[:300].astype(float), np.nan), dialect)
        yield {meaning: rows[:, at] for meaning, at in places.items()}


def _columns(arrays: Arrays) -> Iterator[Table]:
    shapes = {meaning: array.shape for meaning, array in arrays.items()}
    if len({math.prod(shape) for shape in shapes.values()}) > 1 or not all(map(_is_column, arrays.values())):
        raise InvalidInputError(f"its arrays must be plain columns of one length, and have the shapes {shapes}")
    if any(array.dtype.itemsize > _WIDEST_ROW_BYTES for array in arrays.values()):
        raise InvalidInputError(f"its text is over {_WIDEST_ROW_BYTES:,} bytes wide; save shorter names")
    for columns in zip(*(_pieces(_upright(array)) for array in arrays.values()), strict=True):
        yield {meaning: column.ravel() for meaning, column in zip(arrays, columns, strict=True)}
