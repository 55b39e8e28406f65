"""Tables in text. A block of clean rows goes through NumPy's parser, and any other block a row at a time."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import is_empty, parse_number
from monitor_service.records.cells import EXACT_FLOATS, BadRowError, Cells, Chunk, is_blank
from monitor_service.records.dialect import (
    Dialect,
    column_meanings,
)
from monitor_service.records.text_layout import SAMPLE_LINES, TableLayout, find_layout, is_comment, split
from monitor_service.records.writer import STEPS_DONE_NOTE

# How far down the table may start, and how many lines a quoted cell may span.
_MOST_TITLE_LINES = 10_000
_MOST_CELL_LINES = 100


def read_delimited(blocks: Iterator[list[str]], offset: int, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """`offset` is the number of lines before the blocks."""
    top: list[str] = []
    for block in blocks:
        top += block
        if _is_enough(top, dialect):
            break
    comments = next((at for at, line in enumerate(top[:_MOST_TITLE_LINES]) if not is_comment(line)), 0)
    layout = find_layout(top[: comments + SAMPLE_LINES], offset, dialect)
    if layout is None:
        first = next(at for at, line in enumerate(top) if not is_empty(line) and not is_comment(line))
        raise BadRowError(
            offset + first + 1,
            f"no header that names omega, and no row of numbers, follows {top[first]!r:.60}; "
            "--delimiter, --columns or --skip-rows may help",
        )
    cells.decimal = layout.decimal
    table = _Table(layout, cells, offset + layout.first, dialect, top[layout.first : layout.first + SAMPLE_LINES])
    for block in chain([top[layout.first :]], blocks):
        yield table.read(block)
    table.finish()


def _is_enough(lines: Sequence[str], dialect: Dialect) -> bool:
    """Whether the layout can be told already. A slow writer's first events should not wait for a full sample."""
    if len(lines) >= SAMPLE_LINES:
        return True
    try:
        layout = find_layout(lines, 0, replace(dialect, note=lambda _: None))
    except InvalidInputError:
        return False
    if layout is None:
        return False
    rows = (split(line, layout.delimiter) for line in lines[layout.first :] if not is_comment(line))
    # Two rows with a fraction settle the decimal mark, and tell a table from a line of a title.
    return sum(len(row) >= layout.width and bool(re.search("[.,]", row[layout.places["omega"]])) for row in rows) >= 2


class _Table:
    def __init__(self, layout: TableLayout, cells: Cells, offset: int, dialect: Dialect, sample: list[str]) -> None:
        firsts = [split(line, layout.delimiter)[0] for line in sample if not is_empty(line) and not is_comment(line)]
        self._first_is_text = all(parse_number(cell, layout.decimal) is None for cell in firsts)
        self._dialect = dialect
        self._commented_rows: list[int] = []
        self._layout = layout
        self._cells = cells
        self._offset = offset
        self._open: tuple[int, str] | None = None

    def read(self, lines: list[str]) -> Chunk:
        first, self._offset = self._offset + 1, self._offset + len(lines)
        chunk = None if self._open else self._read_clean(lines, first)
        return self._read_rows(enumerate(lines, first)) if chunk is None else chunk

    def finish(self) -> None:
        if self._open is not None:
            raise BadRowError(self._open[0], "a quote opens here and is never closed")
        if rows := self._commented_rows:
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            self._dialect.note(f"leaving out line {rows[0]}{more}, where a comment mark stands before a row")

    def _read_clean(self, lines: list[str], first: int) -> Chunk | None:
        """None unless every line is a full row, with numbers wherever the first row has them."""
        delimiter, decimal, width, places, _ = self._layout
        if len(lines) < 2 or len(sample := split(lines[0], delimiter)) != width:
            return None
        numeric = [
            at
            for meaning, at in places.items()
            if not self._cells.is_named(meaning) and parse_number(sample[at], decimal) is not None
        ]
        text = "\n".join(lines)
        if (
            places["omega"] not in numeric
            or any(mark in text for mark in '"#%/\x00')
            or (decimal == "," and "." in text)
        ):
            return None
        if len(numeric) == len(places) or all(is_blank(sample[at]) for at in set(places.values()) - set(numeric)):
            respelt = text.replace("\u2212", "-").replace("D", "E").replace("d", "e")
            respelt = respelt.replace(",", ".") if decimal == "," and delimiter != "," else respelt
            # A blank column that turns out to hold names would have been respelt too.
            if changed := respelt != text:
                lines = respelt.split("\n")
        else:
            changed = False
        kinds = [(f"c{at}", "f8" if at in numeric else "O" if at in places.values() else "U1") for at in range(width)]
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(
                    lines, kinds, comments=None, delimiter=None if delimiter == " " else delimiter, ndmin=1
                )
        except ValueError:
            return None
        columns: dict[str, Any] = {meaning: table[f"c{at}"] for meaning, at in places.items()}
        for meaning, at in places.items():
            if at not in numeric and not columns[meaning].any():
                del columns[meaning]
            elif at not in numeric and changed:
                return None
        if len(table) != len(lines):
            return None
        if places.get("group") in numeric and (np.abs(columns["group"]) >= EXACT_FLOATS).any():
            return None
        chunk = self._cells.chunk(columns, first + np.arange(len(lines)))
        for meaning in places.keys() - columns.keys():
            chunk.columns[meaning], chunk.blank[meaning] = np.zeros(len(lines)), np.ones(len(lines), bool)
        return chunk

    def _read_rows(self, lines: Iterable[tuple[int, str]]) -> Chunk:
        delimiter, _, width, places, _ = self._layout
        rows, numbers, steps_done = [], [], 0
        for number, line in self._whole_rows(lines):
            if line.startswith(STEPS_DONE_NOTE):
                note = line.removeprefix(STEPS_DONE_NOTE).strip(" \t,;")
                if not re.fullmatch(r"[0-9]{1,18}", note):
                    raise BadRowError(number, f"steps_done is {note!r:.40}, which is not a whole number")
                steps_done = int(note)
            elif not is_empty(line) and not self._is_comment(line, number):
                row = split(line, delimiter)
                if len(row) < width or not all(map(is_blank, row[width:])):
                    raise BadRowError(
                        number, f"it has {len(row)} cells, where the table has {width}; mend it, or give --delimiter"
                    )
                rows.append(row)
                numbers.append(number)
                steps_done = 0
        columns = {meaning: [row[at] for row in rows] for meaning, at in places.items()}
        return self._cells.chunk(columns, numbers)._replace(steps_done=steps_done)

    def _is_comment(self, line: str, number: int) -> bool:
        """A label may start with a comment mark, and a comment may be the header of another table."""
        if not is_comment(line):
            return False
        delimiter, decimal, width, places, _ = self._layout
        cells = split(line, delimiter)
        is_row = len(cells) == width and parse_number(cells[places["omega"]], decimal) is not None
        # '# 3' is a row that is commented out, and '#3' a name, unless the column has numbers.
        first_is_text = self._first_is_text and not re.match(r"[#%/]+\s", line.lstrip())
        if is_row and first_is_text:
            return False
        bare = split(line.lstrip(' \t"#%/'), delimiter)
        if len(bare) == width and parse_number(bare[places["omega"]], decimal) is not None:
            self._commented_rows.append(number)
            return True
        words = re.split(r"[\s,;|]+", line.strip(" \t#%/"))
        meaning_of = column_meanings(self._dialect)
        meanings = [meaning_of(word) for word in words]
        if all(meanings) and meanings != sorted(places, key=places.__getitem__):
            raise BadRowError(number, f"{line!r:.40} is the header of another table; save each in a file of its own")
        return True

    def _whole_rows(self, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """Joins the lines of a quoted cell, such as a note in a spreadsheet."""
        delimiter = re.escape(self._layout.delimiter)
        unclosed = re.compile(rf'(?:^|{delimiter}) *"(?:[^"]|"")*$')
        for number, line in lines:
            start = number
            if self._open is not None:
                start, line, self._open = self._open[0], f"{self._open[1]} {line}", None
            if line.count('"') % 2 and not is_comment(line) and unclosed.search(line):
                self._open = (start, line)
                if number - start > _MOST_CELL_LINES:
                    self.finish()
            else:
                yield start, line
