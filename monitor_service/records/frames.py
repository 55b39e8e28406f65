"""Tables with named columns: a DataFrame, or a file of Parquet or Feather, which is read a batch at a time."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.extras import needs_extra
from monitor_service.files.arrays import damage_named
from monitor_service.files.kinds import Kind
from monitor_service.files.source import too_large
from monitor_service.limits import MAX_RUN_EVENTS
from monitor_service.records import names
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import CHUNK_ROWS, Chunk
from monitor_service.records.dialect import Dialect
from monitor_service.records.variables import MOST_BYTES, Table, read_tables

#: The key, in a Parquet file's metadata, of how far a chain's sampler had stepped.
STEPS_DONE_KEY = "steps_done"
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
    """One is decompressed whole."""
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


def _places(labels: Sequence[Any], dialect: Dialect, width: int) -> names.Places:
    """The first `width` labels are those of columns, and the rest those of an index."""
    if (given := names.by_position(dialect)) is None:
        return names.by_name([str(label) for label in labels], dialect)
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
    """These libraries give a missing number as NaN."""
    return np.ma.masked_where(np.isnan(values), values) if values.dtype.kind == "f" else values
