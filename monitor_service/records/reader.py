"""Reads a record from plain CSV: a header that names omega, and perhaps label and step."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from monitor_service.errors import InvalidInputError
from monitor_service.records.writer import STEPS_DONE_NOTE
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.position import ChainPosition

_ROWS = 2**16


def read_record(path: Path, config: RunConfig) -> Iterator[EventBatch]:
    """The file's events, in batches that a run with this configuration accepts.

    Raises:
        InvalidInputError: Names the line and the cause.
    """
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield from _Table(path, config).batches(iter(file))
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InvalidInputError(f"{path} is not CSV in UTF-8: {error}") from None


class _Table:
    def __init__(self, path: Path, config: RunConfig) -> None:
        self._path = path
        self._config = config
        self._position = ChainPosition()

    def batches(self, lines: Iterator[str]) -> Iterator[EventBatch]:
        reader = csv.reader(lines)
        header: list[str] = []
        rows: list[tuple[int, list[str]]] = []
        steps_done = 0
        for row in reader:
            if row and row[0].startswith(STEPS_DONE_NOTE):
                if not (note := row[0].removeprefix(STEPS_DONE_NOTE).strip()).isdecimal():
                    raise self._error(reader.line_num, f"steps_done is {note!r:.40}, which is not a whole number")
                steps_done = int(note)
            elif not "".join(row).strip() or row[0].startswith("#"):
                continue
            elif not header:
                header = [name.strip().lower() for name in row]
                if header.count("omega") != 1:
                    raise self._error(reader.line_num, f"the header must name one column omega; it has {row!r:.80}")
            elif len(row) != len(header):
                raise self._error(reader.line_num, f"it has {len(row)} cells, but the header has {len(header)}")
            else:
                rows.append((reader.line_num, row))
                if len(rows) == _ROWS:
                    yield self._batch(header, rows, 0)
                    rows = []
        if not header:
            raise InvalidInputError(f"{self._path} is empty")
        yield self._batch(header, rows, steps_done)

    def _batch(self, header: list[str], rows: Sequence[tuple[int, list[str]]], steps_done: int) -> EventBatch:
        columns = {
            name: [self._number(line, name, row[at]) for line, row in rows]
            for at, name in enumerate(header)
            if name == "omega" or (name in ("label", "step") and any(row[at].strip() for _, row in rows))
        }
        first = self._position.events
        try:
            batch = EventBatch(**columns, steps_done=steps_done, first_index=first)
            self._position = self._position.after(batch, self._config)
        except InvalidInputError as error:
            if error.index is None:
                raise
            raise self._error(rows[error.index - first][0], str(error)) from None
        return batch

    def _number(self, line: int, name: str, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            raise self._error(line, f"{name} is {cell!r:.40}, which is not a number") from None

    def _error(self, line: int, problem: str) -> InvalidInputError:
        return InvalidInputError(f"{self._path}, line {line}: {problem}")
