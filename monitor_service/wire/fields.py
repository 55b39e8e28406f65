"""Messages whose fields have the names of a domain type's attributes, converted by those names.

An enum's value RULE_BOX is the word "box". A field named ...covariance is a 2 x 2 matrix, row by row. A field that is
not set is None.
"""

from collections.abc import Callable, Mapping
from datetime import UTC
from functools import cache
from typing import Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from monitor_service.errors import InvalidInputError

M = TypeVar("M", bound=Message)
Convert = Callable[[Any], Any]


def to_message(kind: type[M], value: object) -> M:
    return kind(**_encoder(kind.DESCRIPTOR)(value))


def from_message(message: Message, types: Mapping[str, Callable[..., Any]]) -> Any:
    """`types` gives the domain type for each message name."""
    values: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            value = None
        elif field.enum_type is not None:
            value = _word(field, value)
        elif isinstance(value, Timestamp):
            value = value.ToDatetime(UTC)
        elif isinstance(value, Message):
            value = from_message(value, types)
        elif isinstance(value, Mapping):
            value = dict(value)
        elif field.name.endswith("covariance"):
            value = (tuple(value[:2]), tuple(value[2:])) if value else ()
        elif field.is_repeated:
            value = tuple(from_message(item, types) for item in value) if field.message_type else tuple(value)
        values[field.name] = value
    return types[message.DESCRIPTOR.name](**values)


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
    if field.name.endswith("covariance"):
        return lambda matrix: (*matrix[0], *matrix[1])
    nested = field.message_type
    if nested is None or nested.GetOptions().map_entry or nested.full_name == Timestamp.DESCRIPTOR.full_name:
        return None
    encode = _encoder(nested)
    return (lambda items: [encode(item) for item in items]) if field.is_repeated else encode


def _word(field: Any, number: int) -> str | None:
    values = field.enum_type.values_by_number
    if number not in values:
        raise InvalidInputError(f"{field.name} is {number}, which this release does not know", field=field.name)
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    return str(values[number].name.removeprefix(prefix).lower()) if number else None
