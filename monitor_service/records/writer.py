"""Writes a record as CSV that reads back bit for bit."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice, repeat
from pathlib import Path
from typing import TextIO

from monitor_service.rule.groups import Batch, GroupBatch

STEPS_DONE_NOTE = "# steps_done="


def write_record(file: TextIO, batches: Iterable[Batch], *, with_steps_done: bool) -> int:
    """Write one or more batches, and return the number of events. A column that the record lacks has empty cells.

    The columns are omega, label and step, and for an ensemble group, depth and shots. A group with no event has one
    row, whose first three cells are empty.

    Args:
        with_steps_done: End a chain with a comment that says how far the sampler had stepped. Some CSV readers
            stumble over it, so it is for records whose verdict can depend on it.
    """
    events = groups = steps_done = 0
    for number, batch in enumerate(batches):
        if not number:
            file.write(
                "omega,label,step,group,depth,shots\n" if isinstance(batch, GroupBatch) else "omega,label,step\n"
            )
        labels, steps = (repeat("") if column is None else column.tolist() for column in (batch.label, batch.step))
        rows = (
            f"{omega!r},{label},{step}" for omega, label, step in zip(batch.omega.tolist(), labels, steps, strict=False)
        )
        events += len(batch.omega)
        if isinstance(batch, GroupBatch):
            for size, depth, shots in zip(batch.size.tolist(), batch.depth.tolist(), batch.shots.tolist(), strict=True):
                file.writelines(f"{row},{groups},{depth},{shots}\n" for row in (islice(rows, size) if size else [",,"]))
                groups += 1
        else:
            file.writelines(f"{row}\n" for row in rows)
            steps_done = batch.steps_done if len(batch) else max(steps_done, batch.steps_done)
    if with_steps_done and steps_done:
        file.write(f"{STEPS_DONE_NOTE}{steps_done}\n")
    return events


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
