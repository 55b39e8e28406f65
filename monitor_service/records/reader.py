"""From a file to the batches of a run: picks the format's reader, and makes events or groups of the rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.files.array_formats import npz_arrays, open_arrays, open_zip
from monitor_service.files.numbers import is_empty
from monitor_service.files.sheets import is_workbook, sheet_lines
from monitor_service.files.source import MOST_BYTES, MOST_COPIED_BYTES, Kind, Source, kind_of, open_source
from monitor_service.model.batches import BY_STEP, OBSERVABLE_PREFIX, Batch, EventBatch, GroupBatch, join
from monitor_service.model.config import RunConfig
from monitor_service.model.position import start_position
from monitor_service.records.array_tables import Frame, read_arrow, read_frame, read_variables
from monitor_service.records.cells import BadRowError, Cells, Chunk
from monitor_service.records.delimited import read_delimited
from monitor_service.records.dialect import Dialect, column_meanings, is_of_groups_only
from monitor_service.records.step_energies import EnergyMatrix, from_column, rows_with_energy
from monitor_service.records.structured_text import is_octave, read_json_lines, read_octave
from monitor_service.records.text_layout import is_comment, line_blocks


class RecordFile:
    """A saved record, to be read once. Every error is an `InvalidInputError` that names the line and the cause.

    Args:
        path: `-` is standard input. A DataFrame may stand in its place.
        labels: The declared labels, for a file that has them by name.
        wait: Follow the file as it grows, and call this whenever it has nothing new. It ends the reading by raising.

    Attributes:
        has_groups: Whether the record has a column `group`, which makes it an ensemble's.
    """

    def __init__(
        self,
        path: str | Path | Frame,
        dialect: Dialect | None = None,
        labels: Sequence[str] = (),
        wait: Callable[[], None] | None = None,
    ) -> None:
        self._name, self._row = "the DataFrame", "row"
        if isinstance(path, str | PathLike):
            self._name = "standard input" if str(path) == "-" else str(path)
        given = dialect or Dialect()
        dialect = replace(given, note=lambda text: given.note(f"{self._name}: {text}"))
        self._note = dialect.note
        self._cells = Cells(labels, dialect.note)
        chunks = self._read(path, dialect, self._cells, wait)
        try:
            first = next(chunks)
        except InvalidInputError as error:
            raise self._located(error) from None
        self._chunks = chain([first], chunks)
        self.has_groups = "group" in first.columns
        if not self.has_groups and (unused := list(filter(is_of_groups_only, first.columns))):
            self._note(f"ignoring the columns {unused}, which need a column group")

    def batches(self, config: RunConfig | None) -> Iterator[Batch]:
        """One or more batches that a run with this configuration accepts. With None they need only be valid."""
        is_sorted = False
        try:
            for batch in _batches(self._chunks, config, self.has_groups, self._cells):
                is_sorted = is_sorted or (isinstance(batch, GroupBatch) and looks_sorted(batch))
                yield batch
        except InvalidInputError as error:
            raise self._located(error) from None
        if is_sorted:
            self._note(
                "its groups look sorted by outcome. The rule stops at the first part that passes, so its verdict on "
                "them cannot be trusted: shuffle the groups, or judge them all at once with check --final"
            )

    def _read(
        self, path: str | Path | Frame, dialect: Dialect, cells: Cells, wait: Callable[[], None] | None
    ) -> Iterator[Chunk]:
        if not isinstance(path, str | PathLike):
            yield from read_frame(path, dialect, cells)
            return
        with open_source(Path(path), wait) as source:
            if (kind := kind_of(source)) == Kind.TEXT:
                self._row = "line"
            elif wait is not None:
                raise InvalidInputError("only text grows line by line, so this cannot be followed")
            yield from _read_table(source, kind, dialect, cells)

    def _located(self, error: InvalidInputError) -> InvalidInputError:
        place = f", {self._row} {error.line}" if isinstance(error, BadRowError) else ""
        return InvalidInputError(f"{self._name}{place}: {error}", field=error.field)


def read_record(
    path: str | Path | Frame, *, columns: str | None = None, select: str | None = None
) -> EventBatch | GroupBatch:
    """A whole saved record, in any format that `check` reads: events, or groups if it has a column `group`.

    Args:
        path: The file, or a DataFrame of pandas or Polars.
        columns: Each column's meaning in order, as in "-,omega,step", or by name, as in "omega=w".
        select: The sheet, group, data set or variable to read, in a file that has several.

    Returns:
        The whole record, as one batch.
    """
    record = RecordFile(path, Dialect(columns=columns, select=select))
    return join(list(record.batches(None)))


def _batches(chunks: Iterable[Chunk], given: RunConfig | None, has_groups: bool, cells: Cells) -> Iterator[Batch]:
    config = given or RunConfig(center=0, kind="ensemble" if has_groups else "chain")
    ensemble = config.kind == "ensemble"
    if ensemble and not has_groups:
        raise InvalidInputError("it has no column group, which an ensemble needs; --columns can name one")
    position = start_position(config)
    matrix = None if cells.energy_matrix is None else EnergyMatrix(cells.energy_matrix)
    for chunk in _whole_groups(chunks) if ensemble else chunks:
        if not ensemble and "group" in chunk.columns:
            raise InvalidInputError("it has groups, and joined shots are no chain")
        first = position.length
        starts = _group_starts(chunk) if ensemble else np.arange(len(chunk.lines))
        try:
            batch = _groups(chunk, starts, first, config, cells.names("start")) if ensemble else _events(chunk, first)
            if isinstance(batch, GroupBatch):
                energies = (from_column if matrix is None else matrix.take)(chunk, starts, batch.depth)
                batch = batch if energies is None else batch.replace(energy_by_step=energies, first_index=first)
            # Which starts and weights are allowed is the run's to say.
            is_free = given is None and isinstance(batch, GroupBatch)
            position = position.after(batch.replace(start=None, energy=None, weight=None) if is_free else batch, config)  # type: ignore[union-attr]
        except InvalidInputError as error:
            if error.index is None:
                raise
            raise BadRowError(chunk.lines[starts[error.index - first]], str(error)) from None
        yield batch
    if matrix is not None:
        matrix.check_all_taken()


def _events(chunk: Chunk, first: int) -> EventBatch:
    columns = _filled(chunk, ("omega", "label", "step"), slice(None))
    return EventBatch(**columns, steps_done=chunk.steps_done, first_index=first)


def _groups(chunk: Chunk, starts: NDArray[np.int64], first: int, config: RunConfig, names: list[str]) -> GroupBatch:
    none = np.zeros(len(chunk.lines), bool)
    # A row with no omega stands for a group with no event if it has no step, or else gives a step's energy.
    is_event = ~(chunk.blank.get("omega", none) & (chunk.blank.get("step", none) | rows_with_energy(chunk)))
    if BY_STEP in chunk.columns and (is_bare := is_event & chunk.blank.get("omega", none)).any():
        raise BadRowError(chunk.lines[is_bare.argmax()], "omega and energy_by_step are both empty; fill one in")
    events = _filled(chunk, ("omega", "label", "step", "weight"), is_event)
    if "step" not in events and is_event.any():
        raise InvalidInputError("it has no column step, which an ensemble needs")
    groups: dict[str, Any] = {"depth": config.base_depth}
    measured = [name for name in chunk.columns if name.startswith(OBSERVABLE_PREFIX)]
    columns = _filled(chunk, ("depth", "shots", "start", *measured), slice(None))
    if "energy" in chunk.columns:
        columns["energy"] = np.where(chunk.blank.get("energy", none), np.nan, chunk.columns["energy"])
    if "pair" in chunk.columns:
        columns["pair"] = np.where(chunk.blank.get("pair", none), 0, chunk.columns["pair"])
    for name, column in columns.items():
        groups[name] = np.array(names)[column[starts].astype(int)] if name == "start" else column[starts]
        if name == "start" and (is_garbled := np.char.find(groups[name], "\ufffd") >= 0).any():
            raise BadRowError(
                chunk.lines[starts[is_garbled.argmax()]], "the start's name is not UTF-8; save the file so"
            )
        firsts = column[starts].repeat(np.diff(starts, append=len(column)))
        if (differs := (column != firsts) & ~(np.isnan(column) & np.isnan(firsts))).any():
            hint = "; if it is the energy after each step, call the column energy_by_step" * (name == "energy")
            raise BadRowError(chunk.lines[differs.argmax()], f"{name} changes within a group{hint}")
    if groups["depth"] is None:
        raise InvalidInputError("it has no column depth; give the depth of its shots with --depth")
    observables = {name.removeprefix(OBSERVABLE_PREFIX): groups.pop(name) for name in measured}
    size = np.add.reduceat(is_event, starts, dtype=np.int64)
    return GroupBatch(**events, size=size, **groups, observables=observables, first_index=first)


def _filled(chunk: Chunk, names: Iterable[str], rows: NDArray[np.bool_] | slice) -> dict[str, Any]:
    """Some rows of the columns that are in use there."""
    columns = {}
    for name in filter(chunk.columns.__contains__, names):
        blank = chunk.blank[name][rows] if name in chunk.blank else None
        if blank is None or not blank.any():
            columns[name] = chunk.columns[name][rows]
        elif name == "omega" or name.startswith(OBSERVABLE_PREFIX) or not blank.all():
            raise BadRowError(
                chunk.lines[rows][blank.argmax()],
                f"{name} is empty, or marked as missing (as by _FillValue); fill it in, or delete the row",
            )
    return columns


def _whole_groups(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The rows, in chunks that no group straddles. A group is whole once the next has begun, or the file ends."""
    seen: set[float] = set()
    rest = None
    for chunk in chunks:
        chunk = chunk if rest is None else rest.then(chunk)
        if not len(chunk.lines):
            continue
        if (unnamed := chunk.blank.get("group", False) | np.isnan(chunk.columns["group"])).any():
            raise BadRowError(chunk.lines[unnamed.argmax()], "group is empty")
        starts = _group_starts(chunk)
        for start in starts[rest is not None :].tolist():
            if (group := chunk.columns["group"].item(start)) in seen:
                raise BadRowError(chunk.lines[start], "this group came earlier; sort the rows by group")
            seen.add(group)
        if starts[-1]:
            yield chunk.rows(slice(starts[-1]))
        rest = chunk.rows(slice(starts[-1], None))
    if rest is None:
        raise InvalidInputError("it has no groups")
    yield rest


def _group_starts(chunk: Chunk) -> NDArray[np.int64]:
    group = chunk.columns["group"]
    return np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1])


_MOST_LEADING_LINES = 2**20


def _read_table(source: Source, kind: Kind, dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    """At least one chunk, which may have no rows."""
    with ExitStack() as stack:
        if kind == Kind.TEXT:
            yield from _read_text(line_blocks(source, dialect.note), dialect, cells)
        elif kind in (Kind.PARQUET, Kind.FEATHER):
            _check_nothing_selected(dialect)
            yield from read_arrow(source.as_file(stack), kind, dialect, cells)
        elif kind != Kind.ZIP:
            arrays = open_arrays(
                source, kind, stack, in_memory=MOST_BYTES, on_disk=MOST_COPIED_BYTES, note=dialect.note
            )
            yield from read_variables(arrays, dialect, cells)
        elif is_workbook(archive := open_zip(file := source.as_file(stack), stack)):
            meaning_of = column_meanings(dialect)
            blocks = sheet_lines(file, archive, dialect.select, dialect.note, lambda cell: meaning_of(cell) == "omega")
            yield from _read_text(blocks, replace(dialect, delimiter="tab", select=None), cells)
        else:
            yield from read_variables(npz_arrays(archive, stack), dialect, cells)


def _read_text(blocks: Iterator[list[str]], dialect: Dialect, cells: Cells) -> Iterator[Chunk]:
    top: list[str] = []
    skip = dialect.skip_rows
    for block in blocks:
        top, skip = top + block[skip:], max(skip - len(block), 0)
        if (first := next((line for line in top if not is_empty(line) and not is_comment(line)), None)) is not None:
            if is_octave(top):
                return read_octave(chain([top], blocks), dialect, cells)
            _check_nothing_selected(dialect)
            is_json = first.lstrip().startswith(("{", "[{")) or first.strip() == "["
            read_text = read_json_lines if is_json else read_delimited
            return read_text(chain([top], blocks), dialect.skip_rows, dialect, cells)
        if len(top) > _MOST_LEADING_LINES:
            raise InvalidInputError(f"its first {_MOST_LEADING_LINES:,} lines are empty or comments")
    raise InvalidInputError("it is empty")


def _check_nothing_selected(dialect: Dialect) -> None:
    if dialect.select is not None:
        raise InvalidInputError("it is one table, with nothing to --select; --columns picks columns", field="select")


# The correlation between neighbouring groups. Sorting by a feature gives nearly 1, and a drifting device far less.
_CORRELATION = 0.5
# That correlation in standard errors, which are 1 / √pairs for groups in a random order.
_SURPRISE = 6.0


def looks_sorted(batch: GroupBatch) -> bool:
    """Whether the groups are in the order of their outcomes, so that the rule would judge a biased part.

    Each group is compared with the next, in what a sort may go by: its size, its sum, its first and its last event.
    """
    if not len(batch.omega):
        return False
    ends = batch.size.cumsum()
    first, last = np.minimum(ends - batch.size, ends[-1] - 1), ends - 1
    sums = np.bincount(np.arange(len(batch)).repeat(batch.size), batch.omega, len(batch))
    events = [column[at] * (batch.size > 0) for at in (first, last) for column in (batch.omega, batch.step)]
    # Any other sort still brings equal groups together.
    features = np.array([batch.size, sums, *events, batch.hashes() % np.uint64(2**20)], float)
    # Groups that were run differently differ for that reason.
    chosen = [column for column in (batch.depth, batch.shots, batch.start) if column is not None]
    changes = np.flatnonzero(np.logical_or.reduce([column[1:] != column[:-1] for column in chosen])) + 1
    return any(_neighbours_agree(alike) for alike in np.split(features, changes, axis=1))


def _neighbours_agree(features: NDArray[np.float64]) -> bool:
    pairs = features.shape[1] - 1
    if pairs <= _SURPRISE**2:
        return False
    varying = features[np.ptp(features, axis=1) > 0]
    correlations = 1 - (np.diff(varying) ** 2).mean(axis=1) / (2 * varying.var(axis=1))
    return bool(correlations.max(initial=0) > max(_CORRELATION, _SURPRISE / pairs**0.5))
