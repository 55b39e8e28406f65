"""Writes a record as CSV that reads back bit for bit."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import TextIO

from monitor_service.rule.events import EventBatch

STEPS_DONE_NOTE = "# steps_done="


def write_events(file: TextIO, batches: Iterable[EventBatch], *, with_steps_done: bool) -> int:
    """Write the columns omega, label and step, and return the number of events. A missing column has empty cells.

    Args:
        with_steps_done: End with a comment that says how far the sampler had stepped. Some CSV readers stumble
            over it, so it is for records whose verdict can depend on it.
    """
    file.write("omega,label,step\n")
    events = steps_done = 0
    for batch in batches:
        labels, steps = (repeat("") if column is None else column.tolist() for column in (batch.label, batch.step))
        file.writelines(
            f"{omega!r},{label},{step}\n"
            for omega, label, step in zip(batch.omega.tolist(), labels, steps, strict=False)
        )
        events += len(batch)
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
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
