"""Text as lines: whether each holds a row, and its cells."""

import codecs
import csv
import io
from collections.abc import Callable, Iterator

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import BROKEN_CELL
from monitor_service.files.source import BLOCK_BYTES, Source, encoding_of

_COMMENT = ("#", "%", "//")
_LONGEST_LINE = 2**24
_FILLER = ' \t,;|"\u00a0\ufeff\x1a'


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(delimiter)


def is_comment(line: str) -> bool:
    """`#N/A` and its kin are a spreadsheet's broken cells."""
    line = line.lstrip(' \t"\ufeff')
    return line.startswith(_COMMENT) and not BROKEN_CELL.match(line)


def is_empty(line: str) -> bool:
    return not line.strip(_FILLER)


def line_blocks(source: Source, note: Callable[[str], None]) -> Iterator[list[str]]:
    """Whole lines, without their ends. A last line with no end comes only once the source has ended, with a note."""
    # Bytes that are not UTF-8 can only be in titles or unused columns, or are refused as no number.
    text = codecs.getincrementaldecoder(encoding_of(source.head))(errors="replace")
    decoder = io.IncrementalNewlineDecoder(text, translate=True)
    rest, count = "", 0
    while data := source.read(BLOCK_BYTES):
        *lines, rest = (rest + decoder.decode(data)).split("\n")
        if len(rest) > _LONGEST_LINE:
            raise InvalidInputError("it has a line of over 16 million characters; a record has one event on each line")
        if lines:
            count += len(lines)
            yield lines
    if rest := rest + decoder.decode(b"", final=True):
        # A row of JSON shows by itself that it is whole.
        if count and not rest.endswith(("\n", "}")) and not is_empty(rest) and not is_comment(rest):
            note(f"line {count + 1}, {rest!r:.40}, has no line end; if the file was cut short there, delete that line")
        yield rest.removesuffix("\n").split("\n")
