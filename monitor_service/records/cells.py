"""From cells, as people write them, to what every format is read into: chunks of columns of numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import PADDING, UNCALCULATED, parse_number
from monitor_service.model.batches import BY_STEP

CHUNK_ROWS = 2**16


class Chunk(NamedTuple):
    """Consecutive rows. `blank` marks the empty cells of the columns that have any, and `lines` says where rows are."""

    columns: dict[str, NDArray[np.float64]]
    blank: dict[str, NDArray[np.bool_]]
    lines: NDArray[np.int64]
    steps_done: int = 0

    def rows(self, part: slice) -> "Chunk":
        columns = {name: column[part] for name, column in self.columns.items()}
        return Chunk(columns, {name: cells[part] for name, cells in self.blank.items()}, self.lines[part])

    def then(self, later: "Chunk") -> "Chunk":
        """This chunk and the later one, joined. A column that only one has is blank in the other."""
        both = (self, later)
        names = self.columns | later.columns
        columns = {n: np.concatenate([c.columns.get(n, np.zeros(len(c.lines))) for c in both]) for n in names}
        blank = {
            n: np.concatenate([c.blank.get(n, np.full(len(c.lines), n not in c.columns)) for c in both]) for n in names
        }
        return Chunk(
            columns, {n: cells for n, cells in blank.items() if cells.any()}, np.concatenate([self.lines, later.lines])
        )


class BadRowError(InvalidInputError):
    """A fault at a line of text, or a row of an array, counted from 1. The reader adds the file's name."""

    def __init__(self, line: int | np.integer, problem: str) -> None:
        super().__init__(problem)
        self.line = int(line)


_NAMED = ("label", "group", "start")
_WHOLE = ("label", "step", "group", "depth", "shots", "pair")
#: From here on, float64 cannot tell whole numbers apart.
EXACT_FLOATS = 2**53


def is_blank(cell: str) -> bool:
    return not cell.strip(PADDING)


class Cells:
    """Converts the columns of one file. A label or a group is a name if the first in its column is no number.

    A start is always a name, even one such as 0011.

    Args:
        labels: The declared labels. With none, names are numbered in the order in which they first come.
        note: Is told if a column of names also has numbers.

    Attributes:
        energy_matrix: The file's energies by step, if it has them as an array with a row for each group.
    """

    def __init__(self, labels: Sequence[str], note: Callable[[str], None]) -> None:
        self._note = note
        self._mixed: set[str] = {"start"}
        self.decimal = "."
        self.energy_matrix: NDArray[Any] | None = None
        self._declared = {name: number for number, name in enumerate(labels)}
        self._names: dict[str, dict[str, int] | None] = {"start": {}}
        self._large_groups: dict[int, float] = {}

    def names(self, meaning: str) -> list[str]:
        """The names that a column has held, in the order of their numbers."""
        return list(self._names.get(meaning) or ())

    def is_named(self, meaning: str) -> bool:
        return self._names.get(meaning) is not None

    def chunk(
        self, cells: Mapping[str, Sequence[Any] | NDArray[Any]], lines: Sequence[int] | NDArray[np.int64]
    ) -> Chunk:
        """A cell is a number, text, or None for a blank. An array's masked cells are blank too."""
        columns, blank = {}, {}
        for meaning, column in cells.items():
            if isinstance(column, np.ndarray) and column.dtype.kind in "iuf" and not self.is_named(meaning):
                columns[meaning], is_masked = np.ma.filled(column, 0).astype(np.float64), np.ma.getmaskarray(column)
                if meaning == "group":
                    self._keep_apart(np.ma.filled(column, 0), columns[meaning], lines)
                if is_masked.any():
                    blank[meaning] = is_masked
                if meaning in _NAMED and not is_masked.all():
                    self._names.setdefault(meaning, None)
                continue
            values = self._convert(meaning, column.tolist() if isinstance(column, np.ndarray) else column, lines)
            if None in values:
                blank[meaning] = np.array([value is None for value in values])
                values = [0.0 if value is None else value for value in values]
            columns[meaning] = np.array(values, np.float64)
        return Chunk(columns, blank, np.asarray(lines, np.int64))

    def _keep_apart(
        self, ids: NDArray[Any], floats: NDArray[np.float64], lines: Sequence[int] | NDArray[np.int64]
    ) -> None:
        """Replace the entries of `floats` that are too large to stand for their groups' ids."""
        is_float = ids.dtype.kind == "f"
        exact = min(2 ** (np.finfo(ids.dtype).nmant + 1), EXACT_FLOATS) if is_float else EXACT_FLOATS
        large = np.flatnonzero(np.abs(floats) >= exact)
        if is_float and len(large):
            raise _rounded_group(str(ids[large[0]]), lines[large[0]])
        floats[large] = [self._stand_in(group) for group in ids[large].tolist()]

    def _stand_in(self, group: int) -> float:
        """A float of its own for a large id. The even numbers from 2⁵³ are exact, and no small id is among them."""
        return self._large_groups.setdefault(group, float(EXACT_FLOATS + 2 * len(self._large_groups)))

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
        if text == UNCALCULATED:
            raise BadRowError(
                line, f"{meaning} is a formula that was never calculated; recalculate and save the file in Excel"
            )
        # R writes NA for an empty cell. It may also be a name.
        if is_blank(text) or (text == "NA" and not self.is_named(meaning) and text not in self._declared):
            return None
        number, text = parse_number(text, self.decimal), text.strip(PADDING)
        if meaning in _NAMED and scalar:
            declared = self._declared if meaning == "label" else {}
            names = self._names.setdefault(meaning, None if number is not None else dict(declared))
            if names is not None:
                if declared and text not in declared:
                    raise BadRowError(line, f"label is {text!r:.40}, which is not among the declared labels")
                if number is not None and not declared and meaning not in self._mixed:
                    self._mixed.add(meaning)
                    self._note(
                        f"{meaning} starts with {next(iter(names))!r:.40}, so its numbers are taken as names too"
                    )
                return names.setdefault(text, len(names))
        if number is None:
            other = "," if self.decimal == "." else "."
            hint = "; give a row for each step, with one energy" * (meaning == BY_STEP and text.startswith("["))
            if parse_number(text, other) is not None:
                mark = f"; if {other!r} is the decimal mark, give --decimal {other}"
                hint = "; write whole numbers with no separators" if meaning in _WHOLE else mark
            raise BadRowError(line, f"{meaning} is {text!r:.40}, which is not a number{hint}")
        if meaning == "group" and abs(number) >= EXACT_FLOATS:
            if not re.fullmatch(r"[+-]?[0-9]{1,400}", text):
                raise _rounded_group(text, line)
            return self._stand_in(int(text))
        return number


def _rounded_group(text: str, line: int | np.integer) -> BadRowError:
    return BadRowError(
        line, f"group is {text:.40}, a float too large to tell ids apart; save the ids as integers or as text"
    )
