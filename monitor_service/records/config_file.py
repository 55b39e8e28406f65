"""The files of a run's configuration: its settings as JSON, and a rate as a table of pairs.

The JSON is `{"version": 1, "config": {...}}`, with the fields that were set.
"""

import json
from pathlib import Path

from monitor_service.errors import InvalidInputError
from monitor_service.files.numbers import is_empty, parse_number
from monitor_service.files.source import check_output_name, encoding_of, open_source
from monitor_service.model.config import GOAL_SETTINGS, OBSERVABLE_SETTINGS, RunConfig, without_unused
from monitor_service.records.text_layout import is_comment, split
from monitor_service.records.writer import replacing

# The settings that each version added. A file has the lowest version that holds it, so that older releases read it too.
_ADDED = {2: GOAL_SETTINGS, 3: OBSERVABLE_SETTINGS}
_VERSION = max(_ADDED)


def write_config(config: RunConfig, path: str | Path) -> None:
    """Save a configuration for `read_config`, and for the commands' `--config`.

    Args:
        config: What to save.
        path: The JSON file to write.
    """
    check_output_name(path, ".json")
    try:
        with replacing(Path(path)) as file:
            fields = without_unused(config, config.model_dump(exclude_unset=True, exclude_none=True))
            version = max((version for version, added in _ADDED.items() if fields.keys() & set(added)), default=1)
            lines = ",\n".join(f"    {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
            file.write(f'{{\n  "version": {version},\n  "config": {{\n{lines}\n  }}\n}}\n')
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror}") from None


def read_config(path: str | Path) -> RunConfig:
    """Read a configuration file.

    Args:
        path: A file that `write_config` or a command has saved.

    Returns:
        The configuration.
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"{path} is not JSON: {error}") from None
    if (
        not isinstance(document, dict)
        or set(document) != {"version", "config"}
        or not isinstance(document["config"], dict)
    ):
        raise InvalidInputError(f'{path} must be {{"version": {_VERSION}, "config": {{...}}}}')
    if document["version"] not in (1, *_ADDED):
        raise InvalidInputError(f"{path} has version {document['version']!r}; this release reads 1 to {_VERSION}")
    try:
        return RunConfig(**document["config"])
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}", field=error.field) from None


_MOST_BYTES = 2**22


def read_pairs(path: Path) -> tuple[tuple[float, float], ...]:
    """A function as a table in text, with two numbers on each line. The first line may be a header."""
    pairs: list[tuple[float, float]] = []
    try:
        with open_source(path, None) as source:
            lines = source.read_whole(_MOST_BYTES).decode(encoding_of(source.head), errors="replace").splitlines()
        rows = [(number, line) for number, line in enumerate(lines, 1) if not is_empty(line) and not is_comment(line)]
        for number, line in rows:
            delimiter = next((mark for mark in "\t;," if mark in line), " ")
            decimal = "," if delimiter != "," and "," in line else "."
            match [parse_number(cell, decimal) for cell in split(line, delimiter)]:
                case [float(first), float(second)]:
                    pairs.append((first, second))
                case cells if number != rows[0][0] or any(cell is not None for cell in cells):
                    raise InvalidInputError(f"line {number} must be two numbers, and is {line!r:.40}")
        if not pairs:
            raise InvalidInputError("it has no pairs of numbers")
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}", field="rate_table") from None
    return tuple(pairs)
