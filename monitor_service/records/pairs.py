"""A function as a table in text, with two numbers on each line."""

from pathlib import Path

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import parse_number
from monitor_service.files.source import encoding_of, open_source
from monitor_service.records.lines import is_comment, is_empty, split

_MOST_BYTES = 2**22


def read_pairs(path: Path) -> tuple[tuple[float, float], ...]:
    """The first line may be a header."""
    pairs: list[tuple[float, float]] = []
    try:
        with open_source(path, None) as source:
            lines = source.read_whole(_MOST_BYTES).decode(encoding_of(source.head), errors="replace").splitlines()
        rows = [(number, line) for number, line in enumerate(lines, 1) if not is_empty(line) and not is_comment(line)]
        for number, line in rows:
            delimiter = next((mark for mark in "\t;," if mark in line), " ")
            decimal = "," if delimiter != "," and "," in line else "."
            match [parse_number(cell, decimal) for cell in split(line, delimiter)]:
                case [float(first), float(second)]:
                    pairs.append((first, second))
                case cells if number != rows[0][0] or any(cell is not None for cell in cells):
                    raise InvalidInputError(f"line {number} must be two numbers, and is {line!r:.40}")
        if not pairs:
            raise InvalidInputError("it has no pairs of numbers")
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}", field="rate_table") from None
    return tuple(pairs)
