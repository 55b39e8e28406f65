"""Records in text that is no table: JSON Lines, with an object for each event, and what Octave's `save` writes."""

import json
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import parse_number
from monitor_service.files.source import MOST_BYTES, too_large
from monitor_service.records.array_tables import read_variables
from monitor_service.records.cells import BadRowError, Cells, Chunk, is_blank
from monitor_service.records.dialect import (
    Dialect,
    places_by_name,
)
from monitor_service.records.text_layout import is_comment


def read_json_lines(blocks: Iterable[list[str]], offset: int, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """`offset` is the number of lines before the blocks."""
    # The meaning of each key, for each set of keys that has come.
    layouts: dict[tuple[str, ...], dict[str, str]] = {}
    # A key may first come on any line, and no note is given twice.
    dialect = replace(dialect, note=cache(dialect.note))
    for block in blocks:
        rows, numbers = [], []
        for number, line in enumerate(block, offset + 1):
            if is_blank(line) or (line[0] != "{" and is_comment(line)):
                continue
            event = _parse(line, number)
            if (keys := tuple(event)) not in layouts:
                try:
                    places = places_by_name(keys, dialect)
                except InvalidInputError as error:
                    raise BadRowError(number, str(error)) from None
                layouts[keys] = {meaning: keys[at] for meaning, at in places.items()}
            rows.append({meaning: event[key] for meaning, key in layouts[keys].items()})
            numbers.append(number)
        offset += len(block)
        if rows:
            meanings = {meaning: None for layout in layouts.values() for meaning in layout}
            yield cells.chunk({meaning: [row.get(meaning) for row in rows] for meaning in meanings}, numbers)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(event := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return event


_decode = json.JSONDecoder(object_pairs_hook=_unique).decode


def _parse(line: str, number: int) -> dict[str, Any]:
    try:
        event = _decode(line)
    except (ValueError, RecursionError) as error:
        problem = getattr(error, "msg", error)
        raise BadRowError(number, f"it is not JSON Lines, with one whole object on each line ({problem})") from None
    if not isinstance(event, dict):
        raise BadRowError(number, 'it must be one object, such as {"omega": 0.3}; an array of events is not JSON Lines')
    return event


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
