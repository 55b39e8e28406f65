"""What every format is read into: columns of numbers, a chunk of rows at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError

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
        """Both, as one. A column that only one has is blank in the other."""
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
