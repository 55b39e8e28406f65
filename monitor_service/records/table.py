"""The columns of a plain CSV file, a chunk of rows at a time."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.records.writer import STEPS_DONE_NOTE

COLUMNS = ("omega", "label", "step", "group", "depth", "shots")
_ROWS = 2**16


class Chunk(NamedTuple):
    """Consecutive rows. `blank` marks the empty cells of the columns that have any, and `lines` says where rows are."""

    columns: dict[str, NDArray[np.float64]]
    blank: dict[str, NDArray[np.bool_]]
    lines: NDArray[np.int64]
    steps_done: int = 0


def bad_line(path: object, line: int, problem: str) -> InvalidInputError:
    return InvalidInputError(f"{path}, line {line}: {problem}")


def read_table(path: Path) -> Iterator[Chunk]:
    """At least one chunk, which may have no rows."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield from _chunks(path, iter(file))
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InvalidInputError(f"{path} is not CSV in UTF-8: {error}") from None


def _chunks(path: Path, lines: Iterator[str]) -> Iterator[Chunk]:
    reader = csv.reader(lines)
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    steps_done = 0
    for row in reader:
        if row and row[0].startswith(STEPS_DONE_NOTE):
            if not (note := row[0].removeprefix(STEPS_DONE_NOTE).strip()).isdecimal():
                raise bad_line(path, reader.line_num, f"steps_done is {note!r:.40}, which is not a whole number")
            steps_done = int(note)
        elif not "".join(row).strip() or row[0].startswith("#"):
            continue
        elif not header:
            header = [name.strip().lower() for name in row]
            if header.count("omega") != 1:
                raise bad_line(path, reader.line_num, f"the header must name one column omega; it has {row!r:.80}")
        elif len(row) != len(header):
            raise bad_line(path, reader.line_num, f"it has {len(row)} cells, but the header has {len(header)}")
        else:
            rows.append((reader.line_num, row))
            if len(rows) == _ROWS:
                yield _chunk(path, header, rows, 0)
                rows = []
    if not header:
        raise InvalidInputError(f"{path} is empty")
    yield _chunk(path, header, rows, steps_done)


def _chunk(path: Path, header: list[str], rows: list[tuple[int, list[str]]], steps_done: int) -> Chunk:
    def number(line: int, name: str, cell: str) -> float:
        try:
            return float(cell.strip() or "0")
        except ValueError:
            raise bad_line(path, line, f"{name} is {cell!r:.40}, which is not a number") from None

    places = {name: at for at, name in enumerate(header) if name in COLUMNS}
    blank = {name: np.array([not row[at].strip() for _, row in rows], bool) for name, at in places.items()}
    return Chunk(
        {name: np.array([number(line, name, row[at]) for line, row in rows]) for name, at in places.items()},
        {name: cells for name, cells in blank.items() if cells.any()},
        np.array([line for line, _ in rows], np.int64),
        steps_done,
    )
