"""From the rows of a file to the batches of a run."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.records.table import Chunk, bad_line, read_table
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import Batch, GroupBatch, join
from monitor_service.rule.position import start_position


class RecordFile:
    """A saved record, to be read once. Every error is an `InvalidInputError` that names the line and the cause.

    Attributes:
        has_groups: Whether it has a column `group`, which makes it an ensemble's.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        chunks = read_table(path)
        first = next(chunks)
        self._chunks = chain([first], chunks)
        self.has_groups = "group" in first.columns

    def batches(self, config: RunConfig) -> Iterator[Batch]:
        """Batches that a run with this configuration accepts."""
        ensemble = config.kind == "ensemble"
        if ensemble != self.has_groups:
            problem = (
                "no column group, which an ensemble needs" if ensemble else "groups, and joined shots are no chain"
            )
            raise InvalidInputError(f"{self._path} has {problem}")
        position = start_position(config)
        for chunk in self._whole_groups(self._chunks) if ensemble else self._chunks:
            first = position.length
            starts = _group_starts(chunk) if ensemble else np.arange(len(chunk.lines))
            try:
                batch = self._groups(chunk, starts, first, config) if ensemble else self._events(chunk, first)
                position = position.after(batch, config)
            except InvalidInputError as error:
                if error.index is None:
                    raise
                raise bad_line(self._path, chunk.lines[starts[error.index - first]], str(error)) from None
            yield batch

    def _events(self, chunk: Chunk, first: int) -> EventBatch:
        columns = self._filled(chunk, ("omega", "label", "step"), np.ones(len(chunk.lines), bool))
        return EventBatch(**columns, steps_done=chunk.steps_done, first_index=first)

    def _groups(self, chunk: Chunk, starts: NDArray[np.int64], first: int, config: RunConfig) -> GroupBatch:
        every = np.ones(len(chunk.lines), bool)
        # A row with no omega and no step stands for a group with no event.
        is_event = ~(chunk.blank.get("omega", ~every) & chunk.blank.get("step", ~every))
        events = self._filled(chunk, ("omega", "label", "step"), is_event)
        if "step" not in events and is_event.any():
            raise InvalidInputError(f"{self._path} has no column step, which an ensemble needs")
        groups: dict[str, Any] = {"depth": config.base_depth}
        for name, column in self._filled(chunk, ("depth", "shots"), every).items():
            groups[name] = column[starts]
            if (differs := column != column[starts].repeat(np.diff(starts, append=len(column)))).any():
                raise bad_line(self._path, chunk.lines[differs.argmax()], f"{name} changes within a group")
        if groups["depth"] is None:
            raise InvalidInputError(f"{self._path} has no column depth; give the depth of its shots with --depth")
        return GroupBatch(**events, size=np.add.reduceat(is_event, starts, dtype=np.int64), **groups, first_index=first)

    def _filled(self, chunk: Chunk, names: Iterable[str], rows: NDArray[np.bool_]) -> dict[str, NDArray[Any]]:
        """Some rows of the columns that are in use there."""
        columns = {}
        for name in filter(chunk.columns.__contains__, names):
            blank = chunk.blank[name][rows] if name in chunk.blank else None
            if blank is None or not blank.any():
                columns[name] = chunk.columns[name][rows]
            elif name == "omega" or not blank.all():
                raise bad_line(self._path, chunk.lines[rows][blank.argmax()], f"{name} is empty")
        return columns

    def _whole_groups(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """The same rows, in chunks that no group straddles."""
        seen: set[float] = set()
        rest = None
        for chunk in chunks:
            if "group" in chunk.blank:
                raise bad_line(self._path, chunk.lines[chunk.blank["group"].argmax()], "group is empty")
            chunk = chunk if rest is None else _joined(rest, chunk)
            if not len(chunk.lines):
                continue
            starts = _group_starts(chunk)
            for start in starts[rest is not None :].tolist():
                if (group := chunk.columns["group"].item(start)) in seen:
                    raise bad_line(self._path, chunk.lines[start], "this group came earlier; sort the rows by group")
                seen.add(group)
            if starts[-1]:
                yield _rows(chunk, slice(starts[-1]))
            rest = _rows(chunk, slice(starts[-1], None))
        if rest is None:
            raise InvalidInputError(f"{self._path} has no groups")
        yield rest


def read_record(path: str | Path) -> EventBatch | GroupBatch:
    """A whole saved record: a chain's events, or an ensemble's groups if the file has a column `group`."""
    record = RecordFile(Path(path))
    return join(list(record.batches(RunConfig(center=0, kind="ensemble" if record.has_groups else "chain"))))


def _group_starts(chunk: Chunk) -> NDArray[np.int64]:
    group = chunk.columns["group"]
    return np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1])


def _rows(chunk: Chunk, part: slice) -> Chunk:
    columns = {name: column[part] for name, column in chunk.columns.items()}
    return Chunk(columns, {name: cells[part] for name, cells in chunk.blank.items()}, chunk.lines[part])


def _joined(*chunks: Chunk) -> Chunk:
    return Chunk(
        {name: np.concatenate([chunk.columns[name] for chunk in chunks]) for name in chunks[0].columns},
        {
            name: np.concatenate([chunk.blank.get(name, np.zeros(len(chunk.lines), bool)) for chunk in chunks])
            for name in {name for chunk in chunks for name in chunk.blank}
        },
        np.concatenate([chunk.lines for chunk in chunks]),
    )
