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
from monitor_service.limits import MAX_BATCH_EVENTS, MAX_NAME_LENGTH
from monitor_service.model.batches import Batch, EventBatch, GroupBatch
from monitor_service.v1 import monitor_pb2 as pb

_DTYPES = {
    FieldDescriptor.TYPE_DOUBLE: "<f8",
    FieldDescriptor.TYPE_SFIXED32: "<i4",
    FieldDescriptor.TYPE_SFIXED64: "<i8",
}
_LENGTH_DELIMITED = 2


def batch_to_wire(batch: Batch) -> dict[str, Any]:
    """The field, `events` or `groups`, that carries a batch in a request or a response."""
    message = pb.EventBatch(steps_done=batch.steps_done) if isinstance(batch, EventBatch) else pb.GroupBatch()
    columns = {field.name: getattr(batch, field.name) for field in message.DESCRIPTOR.fields if _is_packed(field)}
    message.MergeFromString(_pack(type(message), **columns))
    if isinstance(batch, GroupBatch) and isinstance(message, pb.GroupBatch) and batch.start is not None:
        message.start.extend((batch.start[:1] if (batch.start == batch.start[0]).all() else batch.start).tolist())
    return {"events" if isinstance(batch, EventBatch) else "groups": message}


def batch_from_wire(carrier: pb.PushEventsRequest | pb.ListEventsResponse, first_index: int = 0) -> Batch:
    events, groups = carrier.events, carrier.groups
    if carrier.HasField("events") and carrier.HasField("groups"):
        raise InvalidInputError("a batch has events, for a chain, or groups, for an ensemble; not both", field="groups")
    for field, length in (("omega", len(events.omega) + len(groups.omega)), ("size", len(groups.size))):
        if length > MAX_BATCH_EVENTS:
            raise InvalidInputError(
                f"{field} has {length:,} values; the limit for a batch is {MAX_BATCH_EVENTS:,}, so split it",
                field=field,
            )
    if carrier.HasField("groups"):
        if max(map(len, groups.start), default=0) > MAX_NAME_LENGTH or len(groups.start) > MAX_BATCH_EVENTS:
            raise InvalidInputError(
                f"start needs a name of at most {MAX_NAME_LENGTH} characters for each group", field="start"
            )
        start = groups.start[0] if len(groups.start) == 1 else list(groups.start) or None
        return GroupBatch(**_unpack(groups), start=start, first_index=first_index)
    return EventBatch(**_unpack(events), steps_done=events.steps_done, first_index=first_index)


def _pack(kind: type[Message], **columns: NDArray[Any] | None) -> bytes:
    parts = []
    for name, column in columns.items():
        if column is not None and len(column):
            field = kind.DESCRIPTOR.fields_by_name[name]
            data = column.astype(_DTYPES[field.type], copy=False).tobytes()
            parts += [_varint(field.number << 3 | _LENGTH_DELIMITED), _varint(len(data)), data]
    return b"".join(parts)


def _unpack(message: Message) -> dict[str, NDArray[Any]]:
    """The columns that have values. Serialising again leaves each in one piece, however the sender wrote it."""
    message.DiscardUnknownFields()
    raw_fields: Any = UnknownFieldSet(Empty.FromString(message.SerializeToString()))
    fields = ((message.DESCRIPTOR.fields_by_number[raw.field_number], raw) for raw in raw_fields)
    return {field.name: np.frombuffer(raw.data, _DTYPES[field.type]) for field, raw in fields if _is_packed(field)}


def _is_packed(field: Any) -> bool:
    return bool(field.is_repeated and field.type in _DTYPES)


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*digits, value])
