"""How the log holds a batch: 11 bytes for a usual event, where the wire takes 20. Part of the store's format.

A payload is a CRC-32 of the rest, then each column in turn: a byte for its number, a byte for its NumPy type code, a
32-bit length, and the values. All is little-endian. Whole numbers take the narrowest signed type that holds them,
and a chain's steps are held as differences. A group's start is a place in `names`, which is a JSON list in ASCII.
"""

import json
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.batches import Batch, EventBatch, GroupBatch

# A column's number is its place here.
_COLUMNS = (
    "omega",
    "label",
    "step",
    "first_step",
    "steps_done",
    "size",
    "depth",
    "shots",
    "energy",
    "weight",
    "start",
    "names",
)
_HEADER = struct.Struct("<BcI")
_WHOLE_TYPES = (("b", 2**7), ("h", 2**15), ("i", 2**31), ("q", 2**63))


def encode(batch: Batch) -> bytes:
    columns: dict[str, NDArray[Any] | None] = {"omega": batch.omega, "label": batch.label}
    if isinstance(batch, GroupBatch):
        columns |= {"step": batch.step, "size": batch.size, "depth": batch.depth, "shots": batch.shots}
        columns |= {"energy": batch.energy, "weight": batch.weight}
        if batch.start is not None:
            names, columns["start"] = np.unique(batch.start, return_inverse=True)
            columns["names"] = np.frombuffer(json.dumps(names.tolist()).encode("ascii"), np.int8)
    else:
        if batch.step is not None:
            columns |= {"first_step": batch.step[:1], "step": batch.step[1:] - batch.step[:-1]}
        if batch.steps_done:
            columns["steps_done"] = np.array([batch.steps_done])
    parts = []
    for name, column in columns.items():
        if column is not None:
            code = _type_code(column)
            parts += [
                _HEADER.pack(_COLUMNS.index(name), code.encode(), len(column)),
                column.astype(f"<{code}").tobytes(),
            ]
    body = b"".join(parts)
    return zlib.crc32(body).to_bytes(4, "little") + body


def decode(payload: bytes) -> Batch | None:
    """None if the payload is damaged."""
    if len(payload) <= 4 or zlib.crc32(payload[4:]) != int.from_bytes(payload[:4], "little"):
        return None
    columns: dict[str, Any] = {}
    at = 4
    while at < len(payload):
        number, code, length = _HEADER.unpack_from(payload, at)
        column = columns[_COLUMNS[number]] = np.frombuffer(payload, f"<{code.decode()}", length, at + _HEADER.size)
        at += _HEADER.size + column.nbytes
    if "names" in columns:
        columns["start"] = np.array(json.loads(columns.pop("names").tobytes()))[columns["start"]]
    if "size" in columns:
        return GroupBatch(**columns)
    if "step" in columns:
        columns["step"] = np.concatenate([columns.pop("first_step"), columns["step"]], dtype=np.int64).cumsum()
    if "steps_done" in columns:
        columns["steps_done"] = columns["steps_done"].item()
    return EventBatch(**columns)


def _type_code(column: NDArray[Any]) -> str:
    if column.dtype.kind == "f":
        return "d"
    # No column here holds a negative number.
    largest = int(column.max(initial=0))
    return next(code for code, bound in _WHOLE_TYPES if largest < bound)
