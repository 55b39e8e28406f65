"""Tells a file's format from its content, whatever its name, and reads it."""

from collections.abc import Iterator
from itertools import chain

from monitor_service.errors import InvalidInputError
from monitor_service.records.arrays import read_npy, read_npz
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import Chunk
from monitor_service.records.delimited import read_delimited
from monitor_service.records.dialect import Dialect
from monitor_service.records.json_lines import read_json_lines
from monitor_service.records.lines import is_comment, is_empty
from monitor_service.records.octave import is_octave, read_octave
from monitor_service.records.source import Source, line_blocks

_ARRAYS = {b"\x93NUMPY": read_npy, b"PK\x03\x04": read_npz}


def is_array(source: Source) -> bool:
    return source.head.startswith(tuple(_ARRAYS))


def read_table(source: Source, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """At least one chunk, which may have no rows."""
    for magic, read_array in _ARRAYS.items():
        if source.head.startswith(magic):
            return read_array(source, dialect, cells)
    blocks = line_blocks(source, dialect.note)
    top: list[str] = []
    skip = dialect.skip_rows
    for block in blocks:
        top, skip = top + block[skip:], max(skip - len(block), 0)
        if (first := next((line for line in top if not is_empty(line) and not is_comment(line)), None)) is not None:
            if is_octave(top):
                return read_octave(chain([top], blocks), dialect, cells)
            is_json = first.lstrip().startswith(("{", "[{")) or first.strip() == "["
            read_text = read_json_lines if is_json else read_delimited
            return read_text(chain([top], blocks), dialect.skip_rows, dialect, cells)
    raise InvalidInputError("it is empty")
