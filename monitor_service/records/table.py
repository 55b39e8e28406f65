"""Hands a file to the reader of its format."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

from monitor_service.errors import InvalidInputError
from monitor_service.files.kinds import Kind
from monitor_service.files.npy import npz_arrays, open_zip
from monitor_service.files.opening import open_arrays
from monitor_service.files.source import MOST_COPIED_BYTES, Source
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import Chunk
from monitor_service.records.delimited import read_delimited
from monitor_service.records.dialect import Dialect
from monitor_service.records.frames import read_arrow
from monitor_service.records.json_lines import read_json_lines
from monitor_service.records.lines import is_comment, is_empty, line_blocks
from monitor_service.records.octave import is_octave, read_octave
from monitor_service.records.sheets import is_workbook, sheet_lines
from monitor_service.records.variables import MOST_BYTES, read_variables

_MOST_LEADING_LINES = 2**20


def read_table(source: Source, kind: Kind, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """At least one chunk, which may have no rows."""
    with ExitStack() as stack:
        if kind == Kind.TEXT:
            yield from _read_text(line_blocks(source, dialect.note), dialect, cells)
        elif kind in (Kind.PARQUET, Kind.FEATHER):
            _check_nothing_selected(dialect)
            yield from read_arrow(source.as_file(stack), kind, dialect, cells)
        elif kind != Kind.ZIP:
            arrays = open_arrays(
                source, kind, stack, in_memory=MOST_BYTES, on_disk=MOST_COPIED_BYTES, note=dialect.note
            )
            yield from read_variables(arrays, dialect, cells)
        elif is_workbook(archive := open_zip(file := source.as_file(stack), stack)):
            yield from _read_text(*sheet_lines(file, archive, dialect), cells)
        else:
            yield from read_variables(npz_arrays(archive, stack), dialect, cells)


def _read_text(blocks: Iterator[list[str]], dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    top: list[str] = []
    skip = dialect.skip_rows
    for block in blocks:
        top, skip = top + block[skip:], max(skip - len(block), 0)
        if (first := next((line for line in top if not is_empty(line) and not is_comment(line)), None)) is not None:
            if is_octave(top):
                return read_octave(chain([top], blocks), dialect, cells)
            _check_nothing_selected(dialect)
            is_json = first.lstrip().startswith(("{", "[{")) or first.strip() == "["
            read_text = read_json_lines if is_json else read_delimited
            return read_text(chain([top], blocks), dialect.skip_rows, dialect, cells)
        if len(top) > _MOST_LEADING_LINES:
            raise InvalidInputError(f"its first {_MOST_LEADING_LINES:,} lines are empty or comments")
    raise InvalidInputError("it is empty")


def _check_nothing_selected(dialect: Dialect) -> None:
    if dialect.select is not None:
        raise InvalidInputError("it is one table, with nothing to --select; --columns picks columns", field="select")
