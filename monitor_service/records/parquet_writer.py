"""Writes a record as Parquet, with the columns and the rows of the CSV. An empty cell is a null."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.extras import needs_extra
from monitor_service.model.batches import Batch, GroupBatch
from monitor_service.records.frames import STEPS_DONE_KEY
from monitor_service.records.writer import OPTIONAL_COLUMNS

_TYPES = {"omega": "float64", "start": "string", "energy": "float64", "weight": "float64"}


def write_parquet(file: IO[bytes], batches: Iterable[Batch], *, more: Sequence[str] | None = None) -> int:
    """As `write_record`. Each batch is a row group."""
    with needs_extra():
        import pyarrow
        import pyarrow.parquet
    first = next(batches := iter(batches))
    names = ["omega", "label", "step"]
    if isinstance(first, GroupBatch):
        held = [name for name in OPTIONAL_COLUMNS if getattr(first, name) is not None]
        names += ["group", "depth", "shots", *(held if more is None else more)]
    schema = pyarrow.schema([(name, _TYPES.get(name, "int64")) for name in names])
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
                pyarrow.table({name: nulls if columns.get(name) is None else columns[name] for name in names}, schema)
            )
            events += len(batch.omega)
        if steps_done:
            writer.add_key_value_metadata({STEPS_DONE_KEY: str(steps_done)})
    return events


def _group_columns(batch: GroupBatch, first: int) -> dict[str, Any]:
    rows = np.maximum(batch.size, 1)
    is_event = (batch.size > 0).repeat(rows)

    def spread(values: NDArray[Any]) -> NDArray[Any]:
        column = np.zeros(len(is_event), values.dtype)
        column[is_event] = values
        return np.ma.masked_where(~is_event, column)

    weight = np.ones(len(batch.omega)) if batch.weight is None else batch.weight
    of_events = {"omega": batch.omega, "label": batch.label, "step": batch.step, "weight": weight}
    of_groups = {
        "group": first + np.arange(len(batch)),
        "depth": batch.depth,
        "shots": batch.shots,
        "start": batch.start,
        "energy": None if batch.energy is None else np.ma.masked_invalid(batch.energy),
    }
    columns = {name: spread(values) for name, values in of_events.items() if values is not None}
    return columns | {name: values.repeat(rows) for name, values in of_groups.items() if values is not None}
