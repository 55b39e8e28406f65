"""From cells, as people write them, to numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.records.chunk import BadRowError, Chunk

# Fortran drops the letter when an exponent has three digits: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|(?<=\.)()|([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)", re.A | re.I
)
# All white space, as for NumPy's parser, and the invisible characters that editors leave.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff\x1a"
_MINUSES = str.maketrans("\u2212\u2013", "--")
_NAMED = ("label", "group", "start")


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """None unless the cell is a number and nothing else. The other mark may part thousands, so is refused."""
    cell = cell.strip(_PADDING).translate(_MINUSES)
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if (match := _NUMBER.fullmatch(cell)) is None or (match[4] and "." not in match[1]):
        return None
    return float(f"{match[1]}e{match[2] or match[4] or 0}" if match[1] else cell)


def is_blank(cell: str) -> bool:
    return not cell.strip(_PADDING)


class Cells:
    """Converts the columns of one file. A label or a group is a name if the first in its column is no number.

    A start is always a name, even one such as 0011.

    Args:
        labels: The declared labels. With none, names are numbered in the order in which they first come.
    """

    def __init__(self, labels: Sequence[str]) -> None:
        self.decimal = "."
        self._declared = {name: number for number, name in enumerate(labels)}
        self._names: dict[str, dict[str, int] | None] = {"start": {}}

    def names(self, meaning: str) -> list[str]:
        """By their numbers."""
        return list(self._names.get(meaning) or ())

    def is_named(self, meaning: str) -> bool:
        return self._names.get(meaning) is not None

    def chunk(
        self, cells: Mapping[str, Sequence[Any] | NDArray[Any]], lines: Sequence[int] | NDArray[np.int64]
    ) -> Chunk:
        """A cell is a number, text, or None for a blank."""
        columns, blank = {}, {}
        for meaning, column in cells.items():
            if isinstance(column, np.ndarray) and column.dtype.kind in "iuf" and not self.is_named(meaning):
                columns[meaning] = column.astype(np.float64)
                if len(column) and meaning in _NAMED:
                    self._names.setdefault(meaning, None)
                continue
            values = self._convert(meaning, column.tolist() if isinstance(column, np.ndarray) else column, lines)
            if None in values:
                blank[meaning] = np.array([value is None for value in values])
                values = [0.0 if value is None else value for value in values]
            columns[meaning] = np.array(values, np.float64)
        return Chunk(columns, blank, np.asarray(lines, np.int64))

    def _convert(
        self, meaning: str, column: Sequence[Any], lines: Sequence[int] | NDArray[np.int64]
    ) -> list[float | None]:
        # Labels, groups and blanks repeat, so each text is worked out once.
        seen: dict[str, float | None] = {}
        values: list[float | None] = []
        for at, cell in enumerate(column):
            if type(cell) is float and meaning not in _NAMED:
                values.append(cell)
            elif cell is None:
                values.append(None)
            else:
                text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
                if text not in seen:
                    seen[text] = self._value(meaning, text, isinstance(cell, str | bytes | int | float), lines[at])
                values.append(seen[text])
        return values

    def _value(self, meaning: str, text: str, scalar: bool, line: int | np.integer) -> float | None:
        if is_blank(text):
            return None
        number, text = parse_number(text, self.decimal), text.strip(_PADDING)
        if meaning in _NAMED and scalar:
            declared = self._declared if meaning == "label" else {}
            names = self._names.setdefault(meaning, None if number is not None else dict(declared))
            if names is not None:
                if declared and text not in declared:
                    raise BadRowError(line, f"label is {text!r:.40}, which is not among the declared labels")
                return names.setdefault(text, len(names))
        if number is None:
            other = "," if self.decimal == "." else "."
            hint = ""
            if parse_number(text, other) is not None:
                mark = f"; if {other!r} is the decimal mark, give --decimal {other}"
                hint = mark if meaning == "omega" else "; write whole numbers with no separators"
            raise BadRowError(line, f"{meaning} is {text!r:.40}, which is not a number{hint}")
        return number
