"""Batches, configurations, statuses and runs as protobuf messages, and back.

A message whose fields have the names of a domain type's attributes is converted by those names.
An enum's value RULE_BOX is the word "box". A field named ...covariance is a 2 x 2 matrix, row by row, and one named
...table is a list of pairs. A field that is not set is None.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import UTC
from functools import cache, lru_cache
from itertools import chain, zip_longest
from typing import Any, TypeVar

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from google.protobuf.unknown_fields import UnknownFieldSet
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_BATCH_EVENTS, MAX_NAME_LENGTH, MAX_OBSERVABLES
from monitor_service.model.batches import Batch, EventBatch, GroupBatch
from monitor_service.model.config import DeclaredObservable, DeclaredStart, RunConfig, check_observable_names
from monitor_service.model.goals import DEFAULT_GOAL, goal_named
from monitor_service.model.relaxation import Decay, DepthForError, GapPoint, Relaxation
from monitor_service.model.verdict import (
    Checkpoint,
    Current,
    Decision,
    Energy,
    Forecast,
    Histogram,
    Interval,
    LabelReading,
    Reading,
    Rung,
    RunWarning,
    Temperature,
)
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.v1 import monitor_pb2 as pb

M = TypeVar("M", bound=Message)
Convert = Callable[[Any], Any]
Decode = Callable[[Any, Any], Any]


def to_message(kind: type[M], value: object) -> M:
    return kind(**_encoder(kind.DESCRIPTOR)(value))


def from_message(message: Message, types: Mapping[str, Callable[..., Any]]) -> Any:
    """`types` gives the domain type for each message name."""
    unset, maps, converters = _decoding(message.DESCRIPTOR)
    values: dict[str, Any] = unset | {name: {} for name in maps}
    for field, value in message.ListFields():
        convert = converters[field.name]
        values[field.name] = convert(value, types) if convert else value
    return types[message.DESCRIPTOR.name](**values)


@cache
def _decoding(descriptor: Any) -> tuple[dict[str, Any], list[str], dict[str, Decode | None]]:
    """Each field's value when it is not set, the maps, which each need a new one, and each field's conversion."""
    return (
        {field.name: _unset(field) for field in descriptor.fields},
        [field.name for field in descriptor.fields if _is_map(field)],
        {field.name: _field_decoder(field) for field in descriptor.fields},
    )


def _unset(field: FieldDescriptor) -> Any:
    if field.is_repeated:
        return ()
    return None if field.has_presence or field.enum_type is not None else field.default_value


def _field_decoder(field: FieldDescriptor) -> Decode | None:
    if field.enum_type is not None:
        return lambda number, _: _word(field, number)
    if field.name == "relaxation":
        return lambda message, _: _relaxation_from_bytes(message.SerializeToString())
    if field.name.endswith("covariance"):
        return lambda values, _: (tuple(values[:2]), tuple(values[2:]))
    if field.name.endswith("table"):
        return lambda values, _: tuple(zip_longest(values[::2], values[1::2]))
    if field.message_type is None:
        return (lambda values, _: tuple(values)) if field.is_repeated else None
    if _is_map(field):
        if _map_values(field) is None:
            return lambda entries, _: dict(sorted(entries.items()))
        return lambda entries, types: {key: from_message(entries[key], types) for key in sorted(entries)}
    if _is_time(field):
        return lambda moment, _: moment.ToDatetime(UTC)
    if field.is_repeated:
        return lambda items, types: tuple(from_message(item, types) for item in items)
    return from_message


def _is_map(field: FieldDescriptor) -> bool:
    return field.message_type is not None and bool(field.message_type.GetOptions().map_entry)


def _map_values(field: Any) -> Any:
    """The descriptor of a map's values, or None if they are not messages."""
    return field.message_type.fields_by_name["value"].message_type


def _is_time(field: FieldDescriptor) -> bool:
    return field.message_type is not None and field.message_type.full_name == Timestamp.DESCRIPTOR.full_name


@cache
def _encoder(descriptor: Any) -> Callable[[object], dict[str, Any]]:
    """Worked out once per message, since a status is encoded for every batch."""
    single, repeated = (
        [(field.name, _field_encoder(field)) for field in descriptor.fields if field.is_repeated == is_repeated]
        for is_repeated in (False, True)
    )

    def encode(source: object) -> dict[str, Any]:
        fields = {}
        for name, convert in single:
            if (value := getattr(source, name)) is not None:
                fields[name] = convert(value) if convert else value
        for name, convert in repeated:
            if values := getattr(source, name):
                fields[name] = convert(values) if convert else values
        return fields

    return encode


def _field_encoder(field: FieldDescriptor) -> Convert | None:
    if field.enum_type is not None:
        return {_word(field, value.number): value.number for value in field.enum_type.values}.__getitem__
    if field.name == "relaxation":
        return _relaxation_to_wire
    if field.name.endswith(("covariance", "table")):
        return lambda rows: list(chain.from_iterable(rows))
    if _is_map(field) and (values := _map_values(field)) is not None:
        encode_value = _encoder(values)
        return lambda entries: {key: encode_value(value) for key, value in entries.items()}
    if _is_map(field):
        return dict
    if field.message_type is None or _is_time(field):
        return None
    encode = _encoder(field.message_type)
    return (lambda items: [encode(item) for item in items]) if field.is_repeated else encode


def _word(field: Any, number: int) -> str | None:
    values = field.enum_type.values_by_number
    if number not in values:
        raise InvalidInputError(f"{field.name} is {number}, which this release does not know", field=field.name)
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    return str(values[number].name.removeprefix(prefix).lower()) if number else None


# A status goes out with every push, but its relaxation changes only at a checkpoint. So both directions are cached.
@lru_cache(maxsize=256)
def _relaxation_to_wire(relaxation: Relaxation) -> pb.Relaxation:
    fit, curve = relaxation.fit, relaxation.curve
    columns = {name: [getattr(point, name) for point in curve] for name in ("depth", "value", "low", "high")}
    return pb.Relaxation(
        starts=relaxation.starts,
        basis=relaxation.basis,
        reason=relaxation.reason,
        fit=None if fit is None else to_message(pb.Decay, fit),
        slower=relaxation.slower,
        curve=pb.GapCurve(**columns),
    )


@lru_cache(maxsize=256)
def _relaxation_from_bytes(data: bytes) -> Relaxation:
    message = pb.Relaxation.FromString(data)
    curve = message.curve
    return Relaxation(
        starts=tuple(message.starts),
        basis=message.basis,
        reason=message.reason if message.HasField("reason") else None,
        fit=from_message(message.fit, _TYPES) if message.HasField("fit") else None,
        slower=tuple(message.slower),
        curve=tuple(map(GapPoint, curve.depth, curve.value, curve.low, curve.high)),
    )


# A packed column of fixed-width numbers is, on the wire, a tag, a length and an array. Going through those bytes moves
# 10,000 values in microseconds, where protobuf's own containers take a third of a millisecond.
_DTYPES = {
    FieldDescriptor.TYPE_DOUBLE: "<f8",
    FieldDescriptor.TYPE_SFIXED32: "<i4",
    FieldDescriptor.TYPE_SFIXED64: "<i8",
}
_LENGTH_DELIMITED = 2


def batch_to_wire(batch: Batch) -> dict[str, Any]:
    """The field, `events` or `groups`, that carries a batch in a request or a response."""
    message = pb.EventBatch(steps_done=batch.steps_done) if isinstance(batch, EventBatch) else pb.GroupBatch()
    columns = {name: getattr(batch, name) for name, _ in _packed_fields(message.DESCRIPTOR).values()}
    message.MergeFromString(_pack(type(message), **columns))
    if isinstance(batch, GroupBatch) and isinstance(message, pb.GroupBatch):
        if batch.start is not None:
            message.start.extend((batch.start[:1] if (batch.start == batch.start[0]).all() else batch.start).tolist())
        for name, values in batch.observables.items():
            message.observables.add(name=name).MergeFromString(_pack(pb.ObservableColumn, values=values))
    return {"events" if isinstance(batch, EventBatch) else "groups": message}


def batch_lengths(carrier: pb.PushEventsRequest | pb.ListEventsResponse) -> dict[str, int]:
    """A batch's events, its groups, its observables' values and its energies by step, each under a field's name."""
    if not carrier.HasField("groups"):
        return {"omega": len(carrier.events.omega)}
    groups = carrier.groups
    return {
        "omega": len(groups.omega),
        "size": len(groups.size),
        "observables": sum(len(column.values) for column in groups.observables[: MAX_OBSERVABLES + 1]),
        "energy_by_step": len(groups.energy_by_step),
    }


def batch_from_wire(carrier: pb.PushEventsRequest | pb.ListEventsResponse, first_index: int = 0) -> Batch:
    has_groups = carrier.HasField("groups")
    if has_groups and carrier.HasField("events"):
        raise InvalidInputError("a batch has events, for a chain, or groups, for an ensemble; not both", field="groups")
    for field, length in batch_lengths(carrier).items():
        if length > MAX_BATCH_EVENTS:
            raise InvalidInputError(
                f"{field} has {length:,} values; the limit for a batch is {MAX_BATCH_EVENTS:,}, so split it",
                field=field,
            )
    if has_groups:
        groups = carrier.groups
        if max(map(len, groups.start), default=0) > MAX_NAME_LENGTH or len(groups.start) > MAX_BATCH_EVENTS:
            raise InvalidInputError(
                f"start needs a name of at most {MAX_NAME_LENGTH} characters for each group", field="start"
            )
        start = groups.start[0] if len(groups.start) == 1 else list(groups.start) or None
        check_observable_names([column.name for column in groups.observables])
        observables = {column.name: _unpack(column).get("values", ()) for column in groups.observables}
        return GroupBatch(**_unpack(groups), start=start, observables=observables, first_index=first_index)
    events = carrier.events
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
    packed, columns = _packed_fields(message.DESCRIPTOR), {}
    for raw in raw_fields:
        if field := packed.get(raw.field_number):
            columns[field[0]] = np.frombuffer(raw.data, field[1])
    return columns


@cache
def _packed_fields(descriptor: Any) -> dict[int, tuple[str, np.dtype[Any]]]:
    """By number, the name and the type of each column of fixed-width numbers."""
    return {
        field.number: (field.name, np.dtype(_DTYPES[field.type]))
        for field in descriptor.fields
        if field.is_repeated and field.type in _DTYPES
    }


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*digits, value])


def _config(**fields: Any) -> RunConfig:
    return RunConfig(**{name: value for name, value in fields.items() if value not in (None, (), {})})


def _status(decision: str, goal: str, **fields: Any) -> Status:
    return Status(decision=Decision(decision), goal=goal or DEFAULT_GOAL, **fields)


_TYPES: dict[str, Callable[..., Any]] = {
    "RunConfig": _config,
    "Status": _status,
    "Checkpoint": Checkpoint,
    "Decay": Decay,
    "DepthForError": DepthForError,
    "Forecast": Forecast,
    "Histogram": Histogram,
    "Rung": Rung,
    "Start": DeclaredStart,
    "Observable": DeclaredObservable,
    "Temperature": Temperature,
    "Energy": Energy,
    "Current": Current,
    "Interval": Interval,
    "Reading": Reading,
    "LabelReading": LabelReading,
    "RunWarning": RunWarning,
    "RunInfo": RunInfo,
}


def config_to_wire(config: RunConfig) -> pb.RunConfig:
    return to_message(pb.RunConfig, config)


def config_from_wire(message: pb.RunConfig) -> RunConfig:
    config: RunConfig = from_message(message, _TYPES)
    return config


def status_to_wire(status: Status) -> pb.Status:
    return to_message(pb.Status, status)


def status_from_wire(message: pb.Status) -> Status:
    status: Status = from_message(message, _TYPES)
    return status


def status_to_bytes(status: Status) -> bytes:
    return status_to_wire(status).SerializeToString()


def status_from_bytes(data: bytes) -> Status:
    return status_from_wire(pb.Status.FromString(data))


def checkpoint_to_wire(checkpoint: Checkpoint) -> pb.Checkpoint:
    return to_message(pb.Checkpoint, checkpoint)


def checkpoint_from_wire(message: pb.Checkpoint) -> Checkpoint:
    checkpoint: Checkpoint = from_message(message, _TYPES)
    return checkpoint


def run_to_wire(run: RunInfo) -> pb.RunInfo:
    message = to_message(pb.RunInfo, run)
    if not goal_named(run.config.goal).has_target and len(run.config.starts) < 2:
        # A client of release 0.2 refuses this configuration, and with it the whole list of runs.
        message.config.ClearField("goal")
        message.status.goal = run.config.goal
    return message


def run_from_wire(message: pb.RunInfo) -> RunInfo:
    run: RunInfo = from_message(message, _TYPES)
    if not message.config.goal and run.status.goal != DEFAULT_GOAL:
        return replace(run, config=run.config.replace(goal=run.status.goal))
    return run
