"""A folder with the settings of a study or a sweep, and a file for each finished task. A kill leaves it whole."""

import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

from pydantic import TypeAdapter, ValidationError

from monitor_service import InvalidInputError

Outcome = TypeVar("Outcome")


def write_atomically(path: Path, content: bytes) -> None:
    """However the process ends, the file is whole or as it was."""
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class FolderFormat(NamedTuple):
    """The names in one kind of folder.

    Attributes:
        whole: What the folder holds, such as "study".
        part: What one file holds, such as "task". The files are in a subfolder named by its plural.
        settings: The settings' key in every file, and the stem of their own file.
        field: The argument that names the folder, for errors.
    """

    version: int
    whole: str
    part: str
    settings: str
    field: str

    def write(self, path: Path, content: dict[str, Any]) -> None:
        write_atomically(path, json.dumps({"version": self.version} | content, allow_nan=False).encode() + b"\n")


class TaskFolder:
    """An empty folder, or one of this format. Nothing is written before `begin`.

    Attributes:
        held: The settings that the folder was made with. Empty for a new folder.
    """

    def __init__(self, path: Path, form: FolderFormat) -> None:
        self._form, self._manifest, self._tasks = form, path / f"{form.settings}.json", path / f"{form.part}s"
        self._settings: dict[str, Any] = {}
        self.held: dict[str, Any] = {}
        if self._manifest.is_file():
            self.held = self._read(self._manifest, "choose another folder")[form.settings]
        elif path.exists() and not (path.is_dir() and all(entry.name[0] == "." for entry in path.iterdir())):
            raise InvalidInputError(
                f"{path} is neither a {form.whole} nor an empty folder; choose another", field=form.field
            )

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Refuse other settings than those of the finished tasks. With none finished, a mistake can be put right."""
        self._settings = json.loads(json.dumps(settings))
        if self.held and any(self._tasks.glob("[!.]*.json")):
            self._compare(self._manifest, self.held, "choose another folder")
        else:
            self._manifest.parent.mkdir(parents=True, exist_ok=True)
            self._form.write(self._manifest, {self._form.settings: self._settings})
        self._tasks.mkdir(exist_ok=True)

    def load(self, name: str, kind: TypeAdapter[Outcome]) -> Outcome | None:
        """The task's saved outcome, or None if the task has not finished."""
        path, remedy = self._tasks / f"{name}.json", f"delete it to run that {self._form.part} again"
        if not path.exists():
            return None
        content = self._read(path, remedy)
        self._compare(path, content[self._form.settings], remedy)
        try:
            return kind.validate_python(content.get("outcome"))
        except ValidationError:
            self._refuse(path, "is damaged", remedy)

    def save(self, name: str, outcome: Mapping[str, Any]) -> None:
        # With the settings in it, a file copied from another folder is refused too.
        self._form.write(self._tasks / f"{name}.json", {self._form.settings: self._settings, "outcome": outcome})

    def _read(self, path: Path, remedy: str) -> dict[str, Any]:
        try:
            content = dict(json.loads(path.read_bytes()))
            version, settings = content["version"], dict(content.get(self._form.settings, {}))
        except (ValueError, TypeError, KeyError):
            self._refuse(path, "is damaged", remedy)
        if version != self._form.version:
            self._refuse(path, f"has version {version!r}, and this release reads {self._form.version}", remedy)
        return content | {self._form.settings: settings}

    def _compare(self, path: Path, held: dict[str, Any], remedy: str) -> None:
        pairs = {key: (held.get(key, "unset"), self._settings.get(key, "unset")) for key in self._settings | held}
        if other := [
            f"{key} {theirs!s:.200}, not {ours!s:.200}" for key, (theirs, ours) in pairs.items() if theirs != ours
        ]:
            self._refuse(path, f"was made with other settings ({'; '.join(other)})", remedy)

    def _refuse(self, path: Path, fault: str, remedy: str) -> NoReturn:
        raise InvalidInputError(f"{path} {fault}; {remedy}", field=self._form.field) from None
