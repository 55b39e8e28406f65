"""Writes a record as CSV or Parquet, with the same columns and rows in both. Both read back bit for bit."""

import math
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, repeat
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np
from numpy.typing import NDArray

from monitor_service.extras import needs_extra
from monitor_service.model.batches import BY_STEP, OBSERVABLE_PREFIX, Batch, GroupBatch, observable_columns

STEPS_DONE_NOTE = "# steps_done="
#: The key, in a Parquet file's metadata, of how far a chain's sampler had stepped.
STEPS_DONE_KEY = "steps_done"
OPTIONAL_COLUMNS = ("start", "energy", "pair", "weight")


def write_record(
    file: TextIO, batches: Iterable[Batch], *, with_steps_done: bool, more: Sequence[str] | None = None
) -> int:
    """Write one or more batches, and return the number of events. A column that the record lacks has empty cells.

    The columns are omega, label and step, and for an ensemble group, depth and shots. A group with no event has one
    row, whose first three cells are empty. The observables come last, and every batch must have those of the first.
    Energies by step come after those, in rows of their own that follow the group's events and have no omega.

    Args:
        with_steps_done: End a chain with a comment that says how far the sampler had stepped. Some CSV readers
            stumble over it, so it is for records whose verdict can depend on it.
        more: Which of an ensemble's start, energy, pair and weight follow. By default, those that the first batch has.
    """
    events = groups = steps_done = 0
    for number, batch in enumerate(batches):
        if more is None:
            more = [name for name in OPTIONAL_COLUMNS if getattr(batch, name, None) is not None]
        if not number:
            of_groups = ["group", "depth", "shots", *more] if isinstance(batch, GroupBatch) else []
            of_groups += map(_heading, observable_columns(batch))
            of_groups += _by_step_heading(batch)
            file.write(",".join(["omega", "label", "step", *of_groups]) + "\n")
        labels, steps = (repeat("") if column is None else column.tolist() for column in (batch.label, batch.step))
        rows = (
            f"{omega!r},{label},{step}" for omega, label, step in zip(batch.omega.tolist(), labels, steps, strict=False)
        )
        events += len(batch.omega)
        if isinstance(batch, GroupBatch):
            file.writelines(_group_rows(batch, rows, groups, more))
            groups += len(batch)
        else:
            file.writelines(f"{row}\n" for row in rows)
            steps_done = batch.steps_done if len(batch) else max(steps_done, batch.steps_done)
    if with_steps_done and steps_done:
        file.write(f"{STEPS_DONE_NOTE}{steps_done}\n")
    return events


def _group_rows(batch: GroupBatch, rows: Iterator[str], first: int, more: Sequence[str]) -> Iterator[str]:
    of_groups = [
        map(str, range(first, first + len(batch))),
        *(map(str, each.tolist()) for each in (batch.depth, batch.shots)),
    ]
    if "start" in more:
        of_groups.append(map(_quoted, [""] * len(batch) if batch.start is None else batch.start.tolist()))
    if "energy" in more:
        energies = [math.nan] * len(batch) if batch.energy is None else batch.energy.tolist()
        of_groups.append(map(lambda energy: "" if math.isnan(energy) else repr(energy), energies))  # noqa: C417
    if "pair" in more:
        of_groups.append(map(str, [0] * len(batch) if batch.pair is None else batch.pair.tolist()))
    weights = repeat(1.0) if batch.weight is None else iter(batch.weight.tolist())
    measured = [values.tolist() for values in batch.observables.values()]
    by_step = None if batch.energy_by_step is None else iter(batch.energy_by_step.tolist())
    no_weight, no_energy = "," * ("weight" in more), "," * (by_step is not None)
    for at, (size, *cells) in enumerate(zip(batch.size.tolist(), *of_groups, strict=True)):
        middle, end = ",".join(cells), "".join(f",{values[at]!r}" for values in measured)
        for row in islice(rows, size):
            weight = f",{next(weights)}" if "weight" in more else ""
            yield f"{row},{middle}{weight}{end}{no_energy}\n"
        if by_step is not None:
            for step, energy in enumerate(islice(by_step, batch.depth.item(at)), 1):
                yield f",,{step},{middle}{no_weight}{end},{energy!r}\n"
        elif not size:
            yield f",,,{middle}{no_weight}{end}\n"


def _by_step_heading(batch: Batch) -> list[str]:
    return [BY_STEP] if isinstance(batch, GroupBatch) and batch.energy_by_step is not None else []


def _heading(column: str) -> str:
    return column if column.removeprefix(OBSERVABLE_PREFIX).isidentifier() else _quoted(column)


def _quoted(name: str) -> str:
    """A leading space keeps a spreadsheet from taking a name for a formula, and readers strip it."""
    padding = " " if name.startswith(("=", "+", "-", "@")) else ""
    return name if name.isalnum() or not name else '"' + padding + name.replace('"', '""') + '"'


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` only once it is whole and on disk. A pipe is written as it is."""
    if path.exists() and not path.is_file():
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


_TYPES = {"omega": "float64", "start": "string", "energy": "float64", "weight": "float64"}


def write_parquet(file: IO[bytes], batches: Iterable[Batch], *, more: Sequence[str] | None = None) -> int:
    """Write the rows of `write_record` as Parquet, a row group to a batch. An empty cell is a null."""
    with needs_extra():
        import pyarrow
        import pyarrow.parquet
    first = next(batches := iter(batches))
    names = ["omega", "label", "step"]
    if isinstance(first, GroupBatch):
        held = [name for name in OPTIONAL_COLUMNS if getattr(first, name) is not None]
        names += ["group", "depth", "shots", *(held if more is None else more)]
    types = {name: _TYPES.get(name, "int64") for name in names}
    types |= dict.fromkeys([*observable_columns(first), *_by_step_heading(first)], "float64")
    schema = pyarrow.schema(types.items())
    events = groups = steps_done = 0
    with pyarrow.parquet.ParquetWriter(file, schema, write_page_checksum=True) as writer:
        for batch in chain([first], batches):
            if isinstance(batch, GroupBatch):
                columns, groups = _group_columns(batch, groups), groups + len(batch)
            else:
                columns = {"omega": batch.omega, "label": batch.label, "step": batch.step}
                steps_done = batch.steps_done if len(batch) else max(steps_done, batch.steps_done)
            nulls = [None] * len(columns["omega"])
            writer.write_table(
                pyarrow.table({name: nulls if columns.get(name) is None else columns[name] for name in types}, schema)
            )
            events += len(batch.omega)
        if steps_done:
            writer.add_key_value_metadata({STEPS_DONE_KEY: str(steps_done)})
    return events


def _group_columns(batch: GroupBatch, first: int) -> dict[str, Any]:
    rows = np.maximum(batch.size, 1) if batch.energy_by_step is None else batch.size + batch.depth
    # A row's place after its group's events, from 1.
    after_events = np.arange(1, rows.sum() + 1) - (rows.cumsum() - rows + batch.size).repeat(rows)
    is_event = after_events < 1

    def spread(values: NDArray[Any], chosen: NDArray[np.bool_] = is_event) -> NDArray[Any]:
        column = np.zeros(len(chosen), values.dtype)
        column[chosen] = values
        return np.ma.masked_where(~chosen, column)

    weight = np.ones(len(batch.omega)) if batch.weight is None else batch.weight
    of_events = {"omega": batch.omega, "label": batch.label, "step": batch.step, "weight": weight}
    of_groups = {
        "group": first + np.arange(len(batch)),
        "depth": batch.depth,
        "shots": batch.shots,
        "start": batch.start,
        "energy": None if batch.energy is None else np.ma.masked_invalid(batch.energy),
        "pair": batch.pair,
        **observable_columns(batch),
    }
    columns = {name: spread(values) for name, values in of_events.items() if values is not None}
    if batch.energy_by_step is not None:
        columns["step"] = np.where(is_event, columns["step"], after_events)
        columns[BY_STEP] = spread(batch.energy_by_step, ~is_event)
    return columns | {name: values.repeat(rows) for name, values in of_groups.items() if values is not None}
