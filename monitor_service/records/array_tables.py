"""Records whose columns are arrays already: named variables, DataFrames, and files of Parquet or Feather."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.files.named_arrays import (
    Array,
    Arrays,
    Unread,
    check_readable,
    choose,
    damage_named,
    listed,
    whole,
)
from monitor_service.files.source import MOST_BYTES, Kind, too_large
from monitor_service.limits import MAX_RUN_EVENTS
from monitor_service.model.batches import BY_STEP
from monitor_service.records.cells import CHUNK_ROWS, Cells, Chunk
from monitor_service.records.dialect import (
    Dialect,
    MeaningOf,
    Places,
    column_meanings,
    places_by_name,
    places_by_position,
    places_without_names,
)
from monitor_service.records.writer import STEPS_DONE_KEY

Table = dict[str, NDArray[Any]]


# A row is read whole. One that is wider than this is a record that lies on its side.
_WIDEST_ROW_BYTES = 4096


def read_variables(arrays: Arrays, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """A record is one array that is a table, or the arrays of one group, which are its columns by their names."""
    chosen, meaning_of = _chosen(arrays, dialect), column_meanings(dialect)
    _check_essentials(chosen, meaning_of)
    if all(isinstance(array, Unread) for array in chosen.values()):
        check_readable(chosen)
    chosen = {name: array for name, array in chosen.items() if not isinstance(array, Unread)}
    taken = set(map(id, chosen.values()))
    if others := {path: array for path, array in arrays.items() if id(array) not in taken}:
        dialect.note(f"ignoring {listed(others)}")
    keys = list(chosen)
    if len(keys) == 1 and (meaning_of(keys[0]) is None or not _is_column(chosen[keys[0]])):
        tables = _one_array(chosen[keys[0]], dialect, keys[0])
    else:
        columns = {meaning: chosen[keys[at]] for meaning, at in places_by_name(keys, dialect).items()}
        if BY_STEP in columns and not _is_beside(columns[BY_STEP], columns["omega"]):
            cells.energy_matrix = whole(columns.pop(BY_STEP), MOST_BYTES, may_be_masked=True)
        tables = _columns(columns)
    return read_tables(tables, cells)


def _check_essentials(arrays: Arrays, meaning_of: MeaningOf) -> None:
    """Refuse an omega, step or group that cannot be read, since without it the rest would be read as another record.

    A variable such as group = 'theory' is no column if none of its sides is as long as omega, and is only noted.
    """
    omegas = {name: array for name, array in arrays.items() if meaning_of(name) == "omega"}
    check_readable(omegas)
    lengths = {max(array.shape, default=1) for array in omegas.values()}
    for name, array in arrays.items():
        is_unrelated = isinstance(array, Unread) and array.sides is not None and lengths.isdisjoint(array.sides)
        if meaning_of(name) in ("step", "group") and not is_unrelated:
            check_readable({name: array})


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
    """The arrays that make up the record, by their names within their group."""
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group or "/", {})[name] = array
    meaning_of = column_meanings(dialect)

    def has_omega(labels: Iterable[str]) -> bool:
        return any(meaning_of(label) == "omega" for label in labels)

    readable = {id(array): path for path, array in arrays.items() if not isinstance(array, Unread)}
    tables = [path for path in readable.values() if math.prod(arrays[path].shape) > 1 or len(arrays) == 1]
    # Links can show one record in several groups, whole or in part. The fullest stands for them all.
    columns = {
        group: {id(array) for name, array in members.items() if meaning_of(name)}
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


def _is_beside(array: Array, omega: Array) -> bool:
    """Whether an array is a column of the same table as omega."""
    return _is_column(array) and array.shape == omega.shape


def _pieces(array: Array) -> Iterator[NDArray[Any]]:
    """The array in chunks of rows: at least one, which may be empty."""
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
    places: Places = {}
    for rows in _pieces(array):
        if fields := array.dtype.names:
            places = places or places_by_name(fields, dialect)
            yield {meaning: rows[fields[at]] for meaning, at in places.items()}
            continue
        if array.dtype.kind not in "iuf":
            held = "text" if array.dtype.kind in "SUO" else array.dtype
            raise InvalidInputError(f"it holds {held}; save real numbers, or an array for each column")
        rows = rows.reshape(len(rows), math.prod(array.shape[1:]))
        if not places and name and rows.shape[1] == 1:
            dialect.note(f"taking its one array, {name!r}, as omega")
        with np.errstate(all="ignore"):
            places = places or places_without_names(np.ma.filled(rows[:300].astype(float), np.nan), dialect)
        yield {meaning: rows[:, at] for meaning, at in places.items()}


def _columns(arrays: Arrays) -> Iterator[Table]:
    shapes = {meaning: array.shape for meaning, array in arrays.items()}
    if len({math.prod(shape) for shape in shapes.values()}) > 1 or not all(map(_is_column, arrays.values())):
        raise InvalidInputError(f"its arrays must be plain columns of one length, and have the shapes {shapes}")
    if any(array.dtype.itemsize > _WIDEST_ROW_BYTES for array in arrays.values()):
        raise InvalidInputError(f"its text is over {_WIDEST_ROW_BYTES:,} bytes wide; save shorter names")
    for columns in zip(*(_pieces(_upright(array)) for array in arrays.values()), strict=True):
        yield {meaning: column.ravel() for meaning, column in zip(arrays, columns, strict=True)}


# The metadata that is used, and that in which libraries keep their own books.
_KNOWN_METADATA = re.compile(rb"pandas|r|(ARROW:|PARQUET:|_PL_|org\.apache\.).*")


class Frame(Protocol):
    """A DataFrame of pandas or Polars, or a LazyFrame."""

    @property
    def columns(self) -> Any: ...


def collected(frame: Any) -> Any:
    """A LazyFrame's rows. Anything else is returned as it is."""
    if not hasattr(type(frame), "collect_schema") or hasattr(type(frame), "__len__"):
        return frame
    try:
        return frame.collect()
    except Exception as error:
        raise InvalidInputError(f"the LazyFrame's query failed: {error!s:.200}") from error


def read_frame(given: Frame, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    frame = collected(given)
    if hasattr(type(frame), "to_frame"):
        frame = frame.to_frame("omega" if frame.name in (None, "") else frame.name)
    if not hasattr(frame, "columns"):
        raise InvalidInputError(f"it is {type(frame).__name__}; give a path, or a DataFrame of pandas or Polars")
    labels = list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)
    is_pandas = hasattr(type(frame), "iloc")
    series = [frame.iloc[:, at] if is_pandas else frame[label] for at, label in enumerate(labels)]
    if is_pandas:
        levels = _index_levels(frame)
        labels, series = labels + list(levels), series + list(levels.values())
        if frame.attrs:
            dialect.note(f"ignoring the attrs {list(frame.attrs)!r:.200}")
    places = _places(labels, dialect, len(frame.columns))
    columns = {meaning: _values(series[at]) for meaning, at in places.items()}
    starts = range(0, max(len(frame), 1), CHUNK_ROWS)
    return read_tables(({name: each[at : at + CHUNK_ROWS] for name, each in columns.items()} for at in starts), cells)


def _index_levels(frame: Any) -> dict[Any, Any]:
    """The levels of a pandas index that say more than the row's number and the columns do, by their names."""
    levels = {}
    for at, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(at)
        if name is None:
            if level.dtype.kind != "i" or not np.array_equal(level, np.arange(len(frame))):
                levels[f"index_level_{at}"] = level
        elif name not in frame.columns or not level.equals(frame.set_index(name).index):
            levels[name] = level
    return levels


def read_arrow(file: IO[bytes], kind: Kind, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    with needs_extra():
        import pyarrow
        import pyarrow.parquet
    steps_done = b"0"
    with damage_named("Parquet" if kind == Kind.PARQUET else "Feather"):
        if kind == Kind.PARQUET:
            reader = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, page_checksum_verification=True)
            schema, facts = reader.schema_arrow, reader.metadata
            if any(facts.row_group(at).total_byte_size > MOST_BYTES for at in range(facts.num_row_groups)):
                raise InvalidInputError(f"a row group is over {MOST_BYTES >> 20:,} MiB; save it in smaller ones")
            steps_done = (facts.metadata or {}).get(STEPS_DONE_KEY.encode(), steps_done)
        else:
            schema = pyarrow.ipc.open_file(file).schema
        _note_metadata(schema, kind, dialect)
        ranges = _range_indexes(schema)
        labels = [*schema.names, *ranges]
        places = _places(labels, dialect, len(schema.names))
        stored = [at for at in places.values() if at < len(schema.names)]
        if kind == Kind.PARQUET:
            batches = reader.iter_batches(CHUNK_ROWS, columns=[labels[at] for at in stored])
        else:
            reader = pyarrow.ipc.open_file(file, options=pyarrow.ipc.IpcReadOptions(included_fields=stored))
            batches = _feather_batches(reader, len(places))
        first = {meaning: np.empty(0) for meaning in places}
        tables = _tables(batches, {meaning: labels[at] for meaning, at in places.items()}, ranges)
        for chunk in read_tables(chain([first], tables), cells):
            yield chunk
        if int(steps_done):
            yield chunk.rows(slice(0))._replace(steps_done=int(steps_done))


def _feather_batches(reader: Any, width: int) -> Iterator[Any]:
    """The file's batches, in chunks. Each batch is decompressed whole, so its size is checked first."""
    rows = reader.count_rows() if hasattr(reader, "count_rows") else 0
    if rows > MAX_RUN_EVENTS or 8 * width * rows > MOST_BYTES * max(reader.num_record_batches, 1):
        raise too_large(MOST_BYTES)
    for number in range(reader.num_record_batches):
        batch = reader.get_batch(number)
        batch.validate(full=True)
        yield from (batch.slice(at, CHUNK_ROWS) for at in range(0, len(batch), CHUNK_ROWS))


def _note_metadata(schema: Any, kind: Kind, dialect: Dialect) -> None:
    for owner, metadata in [("the table", schema.metadata), *((repr(field.name), field.metadata) for field in schema)]:
        keys = [key.decode(errors="replace") for key in metadata or () if not _KNOWN_METADATA.fullmatch(key)]
        if keys := [key for key in keys if (kind, key) != (Kind.PARQUET, STEPS_DONE_KEY)]:
            dialect.note(f"ignoring the metadata {keys!r:.200} of {owner}")


def _range_indexes(schema: Any) -> dict[str, range]:
    """A named index of evenly spaced numbers is stored by pandas in the metadata, and has no column."""
    indexes = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", ())
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
    }


def _places(labels: Sequence[Any], dialect: Dialect, width: int) -> Places:
    """The first `width` labels are those of columns, and the rest those of an index."""
    if (given := places_by_position(dialect)) is None:
        names, meaning_of = [str(label) for label in labels], column_meanings(dialect)
        of_columns = {meaning_of(name) for name in names[:width]} - {None}
        kept = [at for at, name in enumerate(names) if at < width or meaning_of(name) not in of_columns]
        if shadowed := [names[at] for at in range(width, len(names)) if at not in kept]:
            dialect.note(f"ignoring the index {shadowed!r:.200}, since a column has the same meaning")
        places = places_by_name([names[at] for at in kept], dialect)
        return {meaning: kept[at] for meaning, at in places.items()}
    if given[1] != width:
        raise InvalidInputError(f"it has {width} columns, and --columns names {given[1]}")
    if index := labels[width:]:
        dialect.note(f"ignoring the index {index!r:.200}, since --columns lists the columns in order")
    return given[0]


def _tables(batches: Iterable[Any], labels: dict[str, str], ranges: dict[str, range]) -> Iterator[Table]:
    done = 0
    for batch in batches:
        rows, done = slice(done, done + len(batch)), done + len(batch)
        table = {
            meaning: np.array(ranges[label][rows], np.int64) if label in ranges else _arrow_values(batch.column(label))
            for meaning, label in labels.items()
        }
        if any(len(column) != len(batch) for column in table.values()):
            break
        yield table
    # Arrow keeps the metadata when a table's rows are filtered or joined.
    if stale := [label for label in labels.values() if label in ranges and len(ranges[label]) != done]:
        raise InvalidInputError(f"its rows no longer match the index {stale[0]!r}; save that as a column")


def _arrow_values(column: Any) -> NDArray[Any]:
    if not hasattr(column, "dictionary"):
        return _with_blanks(column.to_numpy(zero_copy_only=False))
    # Arrow cannot decode the categories that Polars writes, which are string views.
    is_view = str(column.dictionary.type).endswith("_view")
    categories = column.dictionary.cast("large_string") if is_view else column.dictionary
    return _arrow_values(categories.take(column.indices))


def _values(series: Any) -> NDArray[Any]:
    # NumPy has no integers as wide as these of Polars.
    values: NDArray[Any] = (
        np.array(series.to_list(), object)
        if str(getattr(series, "dtype", "")).endswith("Int128")
        else np.asarray(series)
    )
    if values.dtype.kind == "O" and hasattr(series, "isna"):
        return np.where(series.isna(), np.array(None), values)
    return _with_blanks(values)


def _with_blanks(values: NDArray[Any]) -> NDArray[Any]:
    """pandas, Polars and Arrow give a missing number as NaN."""
    return np.ma.masked_where(np.isnan(values), values) if values.dtype.kind == "f" else values
