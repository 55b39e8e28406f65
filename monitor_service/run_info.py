"""A run as the service describes it, and what its name and tags may be."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from monitor_service.errors import InvalidInputError, UnknownRunError
from monitor_service.limits import MAX_NAME_LENGTH, MAX_TAG_LENGTH, MAX_TAGS
from monitor_service.model.config import RunConfig
from monitor_service.rule.status import Status


@dataclass(frozen=True, kw_only=True)
class RunInfo:
    """A run at one moment.

    Attributes:
        name: Unique on its monitor.
        id: Tells the run from a deleted one of the same name.
        config: What it is judged by.
        tags: The notes that it was created with.
        created_at: When it was first opened.
        last_event_at: When the monitor last received a new event, if it has.
        status: The run's verdict.
    """

    name: str
    id: str
    config: RunConfig
    tags: Mapping[str, str]
    created_at: datetime
    last_event_at: datetime | None
    status: Status


def replaced_run(name: str) -> UnknownRunError:
    return UnknownRunError(f"run {name!r} was deleted, and the name now belongs to another run", field="run_id")


def check_name(name: str, field: str = "name") -> None:
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InvalidInputError(f"{field} must be text of 1 to {MAX_NAME_LENGTH} characters", field=field)
    if not name.isprintable() or name != name.strip():
        raise InvalidInputError(f"{field} {name!r} must be printable, with no space at either end", field=field)


def check_source(source: str, config: RunConfig) -> None:
    check_name(source, "source")
    if config.kind == "chain":
        raise InvalidInputError("a chain has one sampler; only an ensemble has sources", field="source")


def check_tags(tags: Mapping[str, str]) -> None:
    if len(tags) > MAX_TAGS:
        raise InvalidInputError(f"there are {len(tags)} tags; the limit is {MAX_TAGS}", field="tags")
    for key, value in tags.items():
        check_name(key, "tags")
        if not isinstance(value, str) or len(value) > MAX_TAG_LENGTH or not value.isprintable():
            raise InvalidInputError(
                f"the tag {key!r} must be printable text of at most {MAX_TAG_LENGTH} characters", field="tags"
            )
