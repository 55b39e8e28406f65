"""Messages whose fields have the names of a domain type's attributes, converted by those names.

An enum's value RULE_BOX is the word "box". A field named ...covariance is a 2 x 2 matrix, row by row, and one named
...table is a list of pairs. A field that is not set is None.
"""

from collections.abc import Callable, Mapping
from datetime import UTC
from functools import cache
from itertools import zip_longest
from typing import Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from monitor_service.errors import InvalidInputError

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
    plan = [(field.name, _field_encoder(field)) for field in descriptor.fields]

    def encode(source: object) -> dict[str, Any]:
        return {
            name: convert(value) if convert else value
            for name, convert in plan
            if (value := getattr(source, name)) is not None
        }

    return encode


def _field_encoder(field: FieldDescriptor) -> Convert | None:
    if field.enum_type is not None:
        return {_word(field, value.number): value.number for value in field.enum_type.values}.__getitem__
    if field.name.endswith(("covariance", "table")):
        return lambda rows: [value for row in rows for value in row]
    if _is_map(field) and (values := _map_values(field)) is not None:
        encode_value = _encoder(values)
        return lambda entries: {key: encode_value(value) for key, value in entries.items()}
    if field.message_type is None or _is_map(field) or _is_time(field):
        return None
    encode = _encoder(field.message_type)
    return (lambda items: [encode(item) for item in items]) if field.is_repeated else encode


def _word(field: Any, number: int) -> str | None:
    values = field.enum_type.values_by_number
    if number not in values:
        raise InvalidInputError(f"{field.name} is {number}, which this release does not know", field=field.name)
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    return str(values[number].name.removeprefix(prefix).lower()) if number else None
