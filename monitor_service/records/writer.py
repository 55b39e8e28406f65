"""Writes a record as CSV that reads back bit for bit."""

import math
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, repeat
from pathlib import Path
from typing import TextIO

from monitor_service.model.batches import Batch, GroupBatch

STEPS_DONE_NOTE = "# steps_done="
OPTIONAL_COLUMNS = ("start", "energy", "weight")


def write_record(
    file: TextIO, batches: Iterable[Batch], *, with_steps_done: bool, more: Sequence[str] | None = None
) -> int:
    """Write one or more batches, and return the number of events. A column that the record lacks has empty cells.

    The columns are omega, label and step, and for an ensemble group, depth and shots. A group with no event has one
    row, whose first three cells are empty.

    Args:
        with_steps_done: End a chain with a comment that says how far the sampler had stepped. Some CSV readers
            stumble over it, so it is for records whose verdict can depend on it.
        more: Which of an ensemble's start, energy and weight follow. By default, those that the first batch has.
    """
    events = groups = steps_done = 0
    for number, batch in enumerate(batches):
        if more is None:
            more = [name for name in OPTIONAL_COLUMNS if getattr(batch, name, None) is not None]
        if not number:
            of_groups = ["group", "depth", "shots", *more] if isinstance(batch, GroupBatch) else []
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
    weights = repeat(1.0) if batch.weight is None else iter(batch.weight.tolist())
    for size, *cells in zip(batch.size.tolist(), *of_groups, strict=True):
        tail = ",".join(cells)
        for row in islice(rows, size) if size else [",,"]:
            yield f"{row},{tail},{next(weights) if size else ''}\n" if "weight" in more else f"{row},{tail}\n"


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
