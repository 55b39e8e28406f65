"""Excel's .xlsx. A sheet is read as the table in text that it would be saved as, titles and units included."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import IO, Any

from monitor_service.extras import needs_extra
from monitor_service.files.named_arrays import choose, damage_named
from monitor_service.files.numbers import UNCALCULATED, is_empty
from monitor_service.files.source import MOST_BYTES, too_large

_BLOCK_ROWS = 4096
# A sheet is chosen by this many of its first rows.
_TOP_ROWS = 300
_MOST_ROWS = 2**20
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
# The part of a formula that sums up a stretch of one column, as in =SUM(B2:B401)/400.
_SUMMARY = re.compile(
    r"\b(?:SUM|AVERAGE|MEDIAN|MIN|MAX|COUNTA?|STDEV|VAR|SUBTOTAL)[.\w]*\((?:\d+, ?)?([A-Z]+)\d+:\1(\d+)\)", re.I
)
# Such as IZZ or X0 X1. It names a term or an event's label, so its row is no row of totals.
_PAULIS = re.compile(r"(?:[IXYZ][\d_ *]*)+")
#: What to read in place of some cells, by row and then by column, both counted from 1.
_Overrides = dict[int, dict[int, str]]


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheet_lines(
    file: IO[bytes],
    archive: zipfile.ZipFile,
    select: str | None,
    note: Callable[[str], None],
    names_omega: Callable[[str], bool] = lambda _: False,
) -> Iterator[list[str]]:
    """One sheet as blocks of lines, with tabs between cells. A formula gives the value that was saved with it.

    Args:
        select: The sheet's title. By default, the only sheet that has a column omega, or else the only filled one.
        note: Is told what is left out.
        names_omega: Whether a cell is the heading of a record's column omega.
    """
    with needs_extra():
        import openpyxl
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise too_large(MOST_BYTES)
    with damage_named(".xlsx"), warnings.catch_warnings(action="ignore"):
        sheets = {each.title: each for each in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets}
        tops = {title: list(islice(_lines(sheet, {}), _TOP_ROWS)) for title, sheet in sheets.items()}
    filled = [title for title, lines in tops.items() if not all(map(is_empty, lines))]
    headed = [title for title in filled if any(names_omega(cell) for line in tops[title] for cell in line.split("\t"))]
    title = choose(list(sheets) if select else headed or filled, select, "sheets")
    if (others := [each for each in filled if each != title]) and not select:
        note(f"reading the sheet {title!r}, the only one with a column omega, and ignoring {others!r:.200}")
    sheet = sheets[title]
    with damage_named(".xlsx"), warnings.catch_warnings(action="ignore"):
        uncalculated: _Overrides = {}
        totals: _Overrides = {}
        if _FORMULA_TAG.search(archive.read(sheet._worksheet_path)):
            formulas = openpyxl.load_workbook(file, read_only=True)[title]
            is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
            uncalculated, totals = _judge_formulas(sheet, formulas, is_stale)
        totals |= _table_totals(archive, sheet._worksheet_path)
    if totals:
        note(f"leaving out the totals in row {', '.join(map(str, sorted(totals))):.100}")
    overrides = {row: uncalculated.get(row, {}) | totals.get(row, {}) for row in uncalculated | totals}
    return _blocks(_lines(sheet, overrides))


def _judge_formulas(sheet: Any, formulas: Any, is_stale: bool) -> tuple[_Overrides, _Overrides]:
    """The cells that were never calculated, and the rows whose only numbers sum up the columns above them.

    Args:
        sheet: The saved values.
        formulas: The same sheet, with its formulas.
        is_stale: Whether the workbook asks to be calculated when it is opened. Libraries that cannot calculate ask
            for that, and save each formula with no value or with 0.
    """
    formulas.reset_dimensions()
    totals: _Overrides = {}
    empty, zeros, calculated_columns = [], [], set()
    rows = islice(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), _MOST_ROWS)
    for number, (values, cells) in enumerate(rows, 1):
        are_summaries = [_is_summary(cell) for cell in cells if cell.data_type in "fn" and cell.value is not None]
        if are_summaries and all(are_summaries) and not any(_PAULIS.fullmatch(str(cell.value)) for cell in cells):
            totals[number] = dict.fromkeys(range(1, len(cells) + 1), "")
            continue
        for saved, cell in zip(values, cells, strict=True):
            if cell.data_type != "f":
                continue
            # A formula whose result is empty text has no value either, but has the type of text.
            if saved.value is None and saved.data_type == "n":
                empty.append((number, cell.column))
            elif saved.value == 0 and is_stale:
                zeros.append((number, cell.column))
            else:
                calculated_columns.add(cell.column)
    uncalculated: _Overrides = {}
    for row, column in empty + [place for place in zeros if place[1] not in calculated_columns]:
        uncalculated.setdefault(row, {})[column] = UNCALCULATED
    return uncalculated, totals


def _is_summary(cell: Any) -> bool:
    stretches = _SUMMARY.findall(str(cell.value).replace("$", ""))
    return any(column.upper() == cell.column_letter and int(last) < cell.row for column, last in stretches)


def _table_totals(archive: zipfile.ZipFile, sheet_path: str) -> _Overrides:
    """Blanks for the totals rows of a sheet's tables, which openpyxl does not load when it streams."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import fromstring

    totals: _Overrides = {}
    relations = get_rels_path(sheet_path)
    for relation in get_dependents(archive, relations) if relations in archive.namelist() else ():
        if relation.Type.endswith("/table"):
            table = fromstring(archive.read(relation.target))
            left, _, right, bottom = range_boundaries(table.get("ref"))
            if int(table.get("totalsRowCount", 0)):
                totals.setdefault(bottom, {}).update(dict.fromkeys(range(left, right + 1), ""))
    return totals


def _blocks(lines: Iterator[str]) -> Iterator[list[str]]:
    while True:
        with damage_named(".xlsx"), warnings.catch_warnings(action="ignore"):
            block = list(islice(lines, _BLOCK_ROWS))
        if not block:
            return
        yield block


def _lines(sheet: Any, overrides: Mapping[int, Mapping[int, str]]) -> Iterator[str]:
    # Some programs state too small a size, which would drop rows.
    sheet.reset_dimensions()
    width = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MOST_ROWS:
            raise ValueError("it has more rows than a sheet can")
        cells = [_text(value) for value in row]
        if changed := overrides.get(number + 1):
            cells = [changed.get(column, cell) for column, cell in enumerate(cells, 1)]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        yield "\t".join(cells + [""] * (width - len(cells)))


def _text(value: object) -> str:
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
