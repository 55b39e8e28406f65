"""JSON Lines: an object for each event."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from monitor_service.errors import InvalidInputError
from monitor_service.records import names
from monitor_service.records.cells import Cells, is_blank
from monitor_service.records.chunk import BadRowError, Chunk
from monitor_service.records.dialect import Dialect
from monitor_service.records.lines import is_comment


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
                    places = names.by_name(keys, dialect)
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
