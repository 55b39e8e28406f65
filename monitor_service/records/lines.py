"""One line of text: whether it holds a row, and its cells."""

import csv
import re

_COMMENT = ("#", "%", "//")
#: In any of a spreadsheet's languages: #N/A, #NV, #DIV/0!, #NAME?, or the #### of a column that is too narrow.
BROKEN_CELL = re.compile(r"#(N/A|(NV|N/D|N/B)\b|[¡¿]?[A-ZÄÖÜ/0]+[!?]|#{3,}[,;\t])")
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
