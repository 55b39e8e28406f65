"""How text divides into lines and cells, and how a table in text is laid out, judged from its first lines."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import BROKEN_CELL, is_empty, parse_number
from monitor_service.files.source import BLOCK_BYTES, Source, check_is_text, encoding_of
from monitor_service.model.batches import BY_STEP
from monitor_service.records.cells import BadRowError, is_blank
from monitor_service.records.dialect import (
    Dialect,
    Places,
    column_meanings,
    places_by_name,
    places_by_position,
    places_without_names,
)

_COMMENT = ("#", "%", "//")
_LONGEST_LINE = 2**24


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


# A comma comes after the two that make it a decimal mark. A space stands for any run of white space.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A cell that was meant as a number, whether or not it is one.
_NUMERIC = re.compile(r"\s*\"?[-+\u2212\u2013]?[.,]?\d[\d.,eEdD+\-\u2212]*\S{0,2}\s*|\s*[-+]?(nan|inf)\s*", re.I)
_UNIT = re.compile(
    r"\s*([(\[][^\d()]*(1/\w+|\^?-1)?[)\]]|[kMGT]?Hz|[munµμ]?eV|J|K|Ha(rtree)?|a\.? ?u\.?|arb\.?( units?)?"
    r"|(rad|1)/[mnuµμ]?s|1/cm|cm\^?-1)\s*",
    re.I,
)
_DASHES = re.compile(r"\s*[-\u2010-\u2015\u2212]+\s*")
SAMPLE_LINES = 300


class TableLayout(NamedTuple):
    """`first` is the place, among the lines given, of the first one below the header."""

    delimiter: str
    decimal: str
    width: int
    places: Places
    first: int


def find_layout(lines: Sequence[str], offset: int, dialect: Dialect) -> TableLayout | None:
    """None if the lines hold no header and no row yet. `offset` is the number of lines before them."""
    delimiters = (dialect.separator,) if dialect.separator else _DELIMITERS
    content = [at for at, line in enumerate(lines) if not is_empty(line) and not is_comment(line)]
    start = next(
        (at for at in content if _is_row(lines[at], delimiters) or _fits_given(lines[at], dialect)), len(lines)
    )
    rows = [lines[at] for at in content if at >= start]
    above = [at for at in reversed(range(start)) if not is_empty(lines[at])]
    check_is_text("".join(lines[: start + 1]), ".npy, .npz, Parquet, Feather, HDF5, .mat or .xlsx")

    if places_by_position(dialect) is None:
        # A header may be a comment, as numpy.savetxt writes it, if no other line is one.
        for at in sorted(above, key=lambda at: is_comment(lines[at])):
            if (found := _header(lines[at], rows[:1], delimiters, dialect)) is not None:
                delimiter, cells = found
                if title := [lines[each].strip(" \t,;") for each in content if each < at]:
                    dialect.note(f"ignoring the title above the header in line {offset + at + 1}: {title!r:.200}")
                if _has_row_names(cells, rows, delimiter, dialect):
                    dialect.note("its header is one cell short, so its first column is taken as R's row names")
                    cells = ["", *cells]
                below = next((each for each in content if each > at), start)
                if below < start and _is_units(split(lines[below], delimiter)):
                    dialect.note(f"taking line {offset + below + 1}, {lines[below]!r:.40}, as units")
                    first = below + 1
                else:
                    first = at + 1
                try:
                    places = places_by_name(cells, dialect)
                except InvalidInputError as error:
                    raise BadRowError(offset + at + 1, str(error)) from None
                return _with_decimal(TableLayout(delimiter, ".", len(cells), places, first), rows, dialect)
        if titles := [at for at in above if at in content]:
            if not rows:
                return None
            raise BadRowError(
                offset + titles[0] + 1,
                f"{lines[titles[0]]!r:.60} names no column omega; give --columns omega=NAME, or all columns in "
                "order, such as --columns omega,label,step",
            )
    if not rows:
        return None
    if _is_pandas_header(rows, delimiters):
        if dialect.columns is None:
            raise BadRowError(
                offset + start + 1,
                f"{rows[0]!r:.40} looks like the header that pandas gives to columns with no names; give --skip-rows "
                f"{offset + start + 1} if it is, or --columns if it is an event",
            )
        dialect.note(
            f"taking line {offset + start + 1}, {rows[0]!r:.40}, as an event; if it is a header, give --skip-rows"
        )
    if skipped := [at for at in above if at in content]:
        dialect.note(f"taking the lines up to {offset + skipped[0] + 1} as a title or a header")
    try:
        layout = _headerless(rows, start, delimiters, dialect)
    except InvalidInputError as error:
        raise BadRowError(offset + start + 1, str(error)) from None
    # The comments just above may be rows, whose first cell starts with a comment mark.
    return layout._replace(first=skipped[0] + 1 if skipped else 0)


def _has_row_names(header: Sequence[str], rows: Sequence[str], delimiter: str, dialect: Dialect) -> bool:
    """R's write.table starts each row with its name, which it quotes unless it is told not to."""
    table = [split(row, delimiter) for row in rows]
    if not table or any(len(cells) != len(header) + 1 for cells in table):
        return False
    if all(row.startswith('"') and not row.endswith('"') for row in rows) and len({c[0] for c in table}) == len(table):
        return True
    # Steps and groups count up too, and then it is the last column that lacks its name.
    may_count = column_meanings(dialect)(header[0]) in ("step", "group")
    is_quoted = all(row.startswith('"') for row in rows)
    return (is_quoted or not may_count) and [cells[0] for cells in table] == [str(at + 1) for at in range(len(table))]


def _is_units(cells: Sequence[str]) -> bool:
    """A broken first event must not pass for a row of units, so one must be known, or all be dashes."""
    are_dashes = all(_DASHES.fullmatch(cell) for cell in cells if not is_blank(cell))
    return (are_dashes or any(map(_UNIT.fullmatch, cells))) and not any(
        BROKEN_CELL.match(cell.strip()) or parse_number(cell) not in (None, 1) for cell in cells
    )


def _is_pandas_header(rows: Sequence[str], delimiters: Sequence[str]) -> bool:
    """Whether the first row counts the columns from 0, perhaps beside an index, and is written unlike the others."""
    delimiter = next((delimiter for delimiter in delimiters if delimiter in rows[0].strip(" ")), delimiters[0])
    first, *others = ([cell.strip() for cell in split(row, delimiter)] for row in rows)
    counted = first[1:] if len(first) > 1 and not first[0] else first
    if not others or counted != [str(at) for at in range(len(counted))]:
        return False
    columns = zip(*(row for row in others if len(row) == len(first)), strict=True)
    return any(not any(cell.lstrip("+-").isdecimal() for cell in column) for column in columns)


def _is_row(line: str, delimiters: Sequence[str]) -> bool:
    """Whether at least half of a line's cells look like numbers, so that passing over it could drop an event."""
    delimiter = next((delimiter for delimiter in delimiters if delimiter in line.strip()), delimiters[0])
    cells = [cell for cell in split(line, delimiter) if not is_blank(cell)]
    numbers = [bool(_NUMERIC.fullmatch(cell)) for cell in cells]
    if not numbers:
        return False
    return (numbers[0] and 2 * sum(numbers) >= len(numbers)) or _has_fraction(cells, delimiter)


def _fits_given(line: str, dialect: Dialect) -> bool:
    """Whether the line has the columns that the user has listed, with a number for omega."""
    if (given := places_by_position(dialect)) is None:
        return False
    places, width = given
    rows = (split(line, delimiter) for delimiter in ((dialect.separator,) if dialect.separator else _DELIMITERS))
    return any(len(cells) == width and parse_number(cells[places["omega"]]) is not None for cells in rows)


def _has_fraction(cells: Sequence[str], delimiter: str) -> bool:
    """A row of names with one omega among them, as against a title such as 'beta = 0.5' or 'beta,0.5'."""
    numbers = [at for at, cell in enumerate(cells) if _NUMERIC.fullmatch(cell)]
    fractions = [at for at in numbers if re.search("[.,]", cells[at])]
    if not fractions:
        return False
    return fractions[0] == 0 or (len(cells) > 2 and (delimiter != " " or len(numbers) > 1))


def _header(
    line: str, rows: Sequence[str], delimiters: Sequence[str], dialect: Dialect
) -> tuple[str, list[str]] | None:
    meaning_of, commented = column_meanings(dialect), is_comment(line)
    line = line.lstrip(" \t#%/") if commented else line
    found = []
    for delimiter in delimiters:
        # A unit in brackets belongs to the name before it.
        cells = split(re.sub(r"\s+([(\[]\S*[)\]])", r"\1", line) if delimiter == " " else line, delimiter)
        while cells and is_blank(cells[-1]):
            cells.pop()
        if any(meaning_of(cell) == "omega" for cell in cells):
            found.append((delimiter, cells))
    if not found:
        return None
    # Names may hold spaces, so a split at spaces beats only one that leaves the line whole.
    delimiter, cells = max(found, key=lambda each: 1.5 if each[0] == " " else len(each[1]))
    if not rows:
        return None if commented else (delimiter, cells)
    if len(cells) == 1 and (named := re.fullmatch(r'("[^"]*"|1)([ \t])\S+', rows[0])) and not commented:
        return named[2], cells
    if len(cells) == 1:
        # With one column, a comma in a row is a decimal mark, unless it only pads the row.
        padded = next((mark for mark in delimiters[:3] if line.rstrip(" ").endswith(mark)), None)
        fits = not commented or _NUMERIC.fullmatch(rows[0])
        return (dialect.separator or padded or ";", cells) if fits else None
    # savetxt leaves the header as it was given, whatever the delimiter of the rows.
    for other in (delimiter, *(delimiters if commented else ())):
        if len(split(rows[0], other)) == len(cells):
            return other, cells
    if (
        len(split(rows[0], delimiter)) == len(cells) + 1
        and rows[0].startswith(('"', f"1{delimiter}"))
        and not commented
    ):
        return delimiter, cells
    # A title may have the word in it; a header with a broken first row is reported at that row.
    is_title = commented or (delimiter == " " and not all(map(meaning_of, cells)))
    return None if is_title else (delimiter, cells)


def _headerless(rows: Sequence[str], start: int, delimiters: Sequence[str], dialect: Dialect) -> TableLayout:
    given = places_by_position(dialect)
    usable = [mark for mark in delimiters if mark in rows[0].strip() and (mark != dialect.decimal or dialect.separator)]
    if given is not None:
        fitting = [mark for mark in usable if len(split(rows[0].rstrip(mark), mark)) == given[1]]
        if fitting or given[1] == 1:
            usable = fitting
    delimiter = usable[0] if usable else dialect.separator or ";"
    table = [split(row, delimiter) for row in rows]
    width = len(table[0])
    if width > (given[1] if given else 1) and is_blank(table[0][-1]):
        width -= 1
    layout = _with_decimal(
        TableLayout(delimiter, ".", width, given[0] if given else {"omega": 0}, start), rows, dialect
    )
    if delimiter == "," and width == 2 and given is None and not any("." in row for row in rows):
        raise InvalidInputError("its commas could be decimal marks or delimiters; give --decimal , or --columns")
    sample = [[parse_number(cell, layout.decimal) for cell in cells[:width]] for cells in table if len(cells) >= width]
    finite = np.nan_to_num(np.array(sample, float), nan=-1, posinf=-1, neginf=-1)
    return layout._replace(places=places_without_names(finite, dialect))


def _with_decimal(layout: TableLayout, rows: Sequence[str], dialect: Dialect) -> TableLayout:
    if dialect.decimal is not None:
        return layout._replace(decimal=dialect.decimal)
    # With energies by step, the first rows may all have no event.
    places = [layout.places[meaning] for meaning in ("omega", BY_STEP) if meaning in layout.places]
    table = [split(row, layout.delimiter) for row in rows]
    cells = [row[at].strip() for at in places for row in table if len(row) > at]
    marked = next((cell for cell in cells if "," in cell or "." in cell), "")
    if "," not in marked:
        return layout
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})*", cell) for cell in cells):
        raise InvalidInputError(f"the comma in {marked!r} could be a decimal mark or mark thousands; give --decimal")
    return layout._replace(decimal=",")
