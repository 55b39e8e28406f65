"""Batches of events.

A packed column of fixed-width numbers is, on the wire, a tag, a length and an array. Going through those bytes moves
10,000 values in microseconds, where protobuf's own containers take a third of a millisecond.
"""

from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_BATCH_EVENTS
from monitor_service.rule.events import EventBatch
from monitor_service.v1 import monitor_pb2 as pb

_DTYPES = {
    FieldDescriptor.TYPE_DOUBLE: "<f8",
    FieldDescriptor.TYPE_SFIXED32: "<i4",
    FieldDescriptor.TYPE_SFIXED64: "<i8",
}
_LENGTH_DELIMITED = 2


def batch_to_bytes(batch: EventBatch) -> bytes:
    """A serialised `EventBatch` message, which is also how the store holds a batch."""
    columns = _pack(pb.EventBatch, omega=batch.omega, label=batch.label, step=batch.step)
    return columns + pb.EventBatch(steps_done=batch.steps_done).SerializeToString()


def batch_from_bytes(data: bytes, first_index: int = 0) -> EventBatch:
    """From a message that protobuf has serialised, so that each column is in one piece."""
    return EventBatch(**_unpack(pb.EventBatch, data), first_index=first_index)


def batch_to_wire(batch: EventBatch) -> pb.EventBatch:
    return pb.EventBatch.FromString(batch_to_bytes(batch))


def batch_from_wire(message: pb.EventBatch, first_index: int = 0) -> EventBatch:
    if len(message.omega) > MAX_BATCH_EVENTS:
        raise InvalidInputError(
            f"the batch has {len(message.omega):,} events; the limit is {MAX_BATCH_EVENTS:,}, so split it",
            field="omega",
        )
    message.DiscardUnknownFields()
    return batch_from_bytes(message.SerializeToString(), first_index)


def _pack(kind: type[Message], **columns: NDArray[Any] | None) -> bytes:
    parts = []
    for name, column in columns.items():
        if column is not None and len(column):
            field = kind.DESCRIPTOR.fields_by_name[name]
            data = column.astype(_DTYPES[field.type], copy=False).tobytes()
            parts += [_varint(field.number << 3 | _LENGTH_DELIMITED), _varint(len(data)), data]
    return b"".join(parts)


def _unpack(kind: type[Message], data: bytes) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    raw_fields: Any = UnknownFieldSet(Empty.FromString(data))
    for raw in raw_fields:
        field = kind.DESCRIPTOR.fields_by_number[raw.field_number]
        if raw.wire_type == _LENGTH_DELIMITED:
            fields[field.name] = np.frombuffer(raw.data, _DTYPES[field.type])
        else:
            fields[field.name] = raw.data - 2**64 if raw.data >= 2**63 else raw.data
    return fields


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*digits, value])
