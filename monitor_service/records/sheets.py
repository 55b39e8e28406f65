"""Excel's .xlsx. A sheet is read as the table in text that it would be saved as, titles and units included."""

import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from monitor_service.extras import needs_extra
from monitor_service.files.arrays import choose, damage_named
from monitor_service.files.source import too_large
from monitor_service.records import names
from monitor_service.records.dialect import Dialect
from monitor_service.records.layout import SAMPLE_LINES
from monitor_service.records.lines import is_empty
from monitor_service.records.variables import MOST_BYTES

_BLOCK_ROWS = 4096
_MOST_ROWS = 2**20


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheet_lines(file: IO[bytes], archive: zipfile.ZipFile, dialect: Dialect) -> tuple[Iterator[list[str]], Dialect]:
    """Blocks of lines, and the dialect to read them in. A formula gives the value that was saved with it."""
    with needs_extra():
        import openpyxl
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise too_large(MOST_BYTES)
    with damage_named(".xlsx"), warnings.catch_warnings(action="ignore"):
        sheets = {each.title: each for each in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets}
        tops = {title: list(islice(_lines(sheet), SAMPLE_LINES)) for title, sheet in sheets.items()}
    known = names.meanings(dialect)
    filled = [title for title, lines in tops.items() if not all(map(is_empty, lines))]
    headed = [
        title
        for title in filled
        if any(known.get(names.plain(cell)) == "omega" for line in tops[title] for cell in line.split("\t"))
    ]
    title = choose(list(sheets) if dialect.select else headed or filled, dialect.select, "sheets")
    if len(filled) > 1 and not dialect.select:
        dialect.note(f"reading the sheet {title!r}, the only one with a column omega")
    return _blocks(_lines(sheets[title])), replace(dialect, delimiter="tab", select=None)


def _blocks(lines: Iterator[str]) -> Iterator[list[str]]:
    while True:
        with damage_named(".xlsx"), warnings.catch_warnings(action="ignore"):
            block = list(islice(lines, _BLOCK_ROWS))
        if not block:
            return
        yield block


def _lines(sheet: Any) -> Iterator[str]:
    # Some programs state too small a size, which would drop rows.
    sheet.reset_dimensions()
    width = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MOST_ROWS:
            raise ValueError("it has more rows than a sheet can")
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        yield "\t".join(cells + [""] * (width - len(cells)))


def _text(value: object) -> str:
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
