"""What Octave's `save` writes: named variables, one after another, each under a heading of comments."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from monitor_service.files.numbers import parse_number
from monitor_service.files.source import too_large
from monitor_service.records.cells import Cells
from monitor_service.records.chunk import BadRowError, Chunk
from monitor_service.records.dialect import Dialect
from monitor_service.records.variables import MOST_BYTES, read_variables

_HEADING = re.compile(r"[#%] (name|type|rows|columns): (.*)")


class _Variable:
    def __init__(self, line: int) -> None:
        self.line = line
        self.heading: dict[str, str] = {}
        self.values = array("d")

    def add_row(self, row: str, line: int) -> None:
        if self.heading.get("type") != "matrix":
            return
        for cell in row.split():
            if (value := parse_number(cell)) is None:
                raise BadRowError(line, f"{cell!r:.40} is not a number")
            self.values.append(value)
        if 8 * len(self.values) > MOST_BYTES:
            raise too_large(MOST_BYTES)

    def array(self) -> NDArray[np.float64]:
        rows, columns = (self.heading.get(key, "") for key in ("rows", "columns"))
        if not (rows.isdecimal() and columns.isdecimal() and int(rows) * int(columns) == len(self.values)):
            raise BadRowError(
                self.line, f"this matrix is said to be {rows} by {columns}, and has {len(self.values)} values"
            )
        return np.reshape(self.values, (int(rows), int(columns)))


def is_octave(lines: Sequence[str]) -> bool:
    keys = {found[1] for line in lines[:6] if (found := _HEADING.match(line))}
    return keys >= {"name", "type"}


def read_octave(blocks: Iterable[list[str]], dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    variables: dict[str, _Variable] = {}
    current = _Variable(0)
    for number, line in enumerate(chain.from_iterable(blocks), dialect.skip_rows + 1):
        if (found := _HEADING.match(line)) is None:
            if not line.startswith(("#", "%")):
                current.add_row(line, number)
        elif found[1] != "name":
            current.heading[found[1]] = found[2].strip()
        elif (name := found[2].strip()) in variables:
            raise BadRowError(number, f"the variable {name!r:.40} comes twice; join the two, and save them as one")
        else:
            current = variables[name] = _Variable(number)
    matrices = {name: each.array() for name, each in variables.items() if each.heading.get("type") == "matrix"}
    if others := [name for name in variables if name not in matrices]:
        dialect.note(f"ignoring {others!r:.200}, which are not matrices of real numbers")
    return read_variables(matrices, dialect, cells)
