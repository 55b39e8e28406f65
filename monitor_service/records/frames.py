"""Tables with named columns: a DataFrame, or a file of Parquet or Feather, which is read a batch at a time."""

from collections.abc import Iterator, Sequence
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


class Frame(Protocol):
    """A DataFrame of pandas or Polars."""

    @property
    def columns(self) -> Any: ...

    def __len__(self) -> int: ...

    def __getitem__(self, name: Any, /) -> Any: ...


def read_frame(frame: Frame, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    labels = list(frame.columns)
    columns = {meaning: _values(frame[labels[at]]) for meaning, at in _places(labels, dialect).items()}
    starts = range(0, max(len(frame), 1), CHUNK_ROWS)
    return read_tables(({name: each[at : at + CHUNK_ROWS] for name, each in columns.items()} for at in starts), cells)


def read_arrow(file: IO[bytes], kind: Kind, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    with needs_extra():
        import pyarrow
        import pyarrow.parquet
    steps_done = b"0"
    with damage_named("Parquet" if kind == Kind.PARQUET else "Feather"):
        if kind == Kind.PARQUET:
            reader = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, page_checksum_verification=True)
            schema, facts = reader.schema_arrow, reader.metadata
            places = _places(schema.names, dialect)
            if any(facts.row_group(at).total_byte_size > MOST_BYTES for at in range(facts.num_row_groups)):
                raise InvalidInputError(f"a row group is over {MOST_BYTES >> 20:,} MiB; save it in smaller ones")
            steps_done = (facts.metadata or {}).get(STEPS_DONE_KEY.encode(), steps_done)
            batches = reader.iter_batches(CHUNK_ROWS, columns=[schema.names[at] for at in places.values()])
        else:
            schema = pyarrow.ipc.open_file(file).schema
            places = _places(schema.names, dialect)
            reader = pyarrow.ipc.open_file(file, options=pyarrow.ipc.IpcReadOptions(included_fields=[*places.values()]))
            batches = _feather_batches(reader, len(places))
        first = {meaning: np.empty(0) for meaning in places}
        tables = (_table(batch, {meaning: schema.names[at] for meaning, at in places.items()}) for batch in batches)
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


def _places(labels: Sequence[Any], dialect: Dialect) -> names.Places:
    if (given := names.by_position(dialect)) is None:
        return names.by_name([str(label) for label in labels], dialect)
    if given[1] != len(labels):
        raise InvalidInputError(f"it has {len(labels)} columns, and --columns names {given[1]}")
    return given[0]


def _table(batch: Any, labels: dict[str, str]) -> Table:
    columns = {meaning: batch.column(label) for meaning, label in labels.items()}
    plain = {name: each.dictionary_decode() if hasattr(each, "dictionary") else each for name, each in columns.items()}
    return {meaning: _with_blanks(column.to_numpy(zero_copy_only=False)) for meaning, column in plain.items()}


def _values(series: Any) -> NDArray[Any]:
    values: NDArray[Any] = np.asarray(series)
    if values.dtype.kind == "O" and hasattr(series, "isna"):
        return np.where(series.isna(), np.array(None), values)
    return _with_blanks(values)


def _with_blanks(values: NDArray[Any]) -> NDArray[Any]:
    """These libraries give a missing number as NaN."""
    return np.ma.masked_where(np.isnan(values), values) if values.dtype.kind == "f" else values
