"""A study's folder: its design, and a file for each finished task."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from monitor_service import InvalidInputError
from sampler_adapters.studies.reproduction.design import Design
from sampler_adapters.studies.reproduction.tasks import OUTCOMES, Outcome, Task

VERSION = 1


def write_atomically(path: Path, content: bytes) -> None:
    """However the process ends, the file is whole or as it was."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_versioned(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"version": VERSION} | content, allow_nan=False).encode() + b"\n")


class StudyFolder:
    """Makes the folder, or checks that it holds this same study."""

    def __init__(self, path: Path, design: Design) -> None:
        self._tasks = path / "tasks"
        self._design = json.loads(json.dumps(asdict(design)))
        manifest = path / "design.json"
        if manifest.is_file():
            self._read(manifest, "choose another folder")
        elif path.exists() and not (path.is_dir() and all(entry.name[0] == "." for entry in path.iterdir())):
            raise InvalidInputError(f"{path} is neither a study nor an empty folder; choose another", field="output")
        else:
            path.mkdir(parents=True, exist_ok=True)
            write_versioned(manifest, {"design": self._design})
        self._tasks.mkdir(exist_ok=True)

    def load(self, task: Task) -> Outcome | None:
        """None if the task has not finished."""
        path, remedy = self._tasks / f"{task.name}.json", "delete it to run that task again"
        if not path.exists():
            return None
        try:
            outcome: Outcome = TypeAdapter(OUTCOMES[task.kind]).validate_python(self._read(path, remedy).get("outcome"))
        except ValidationError:
            raise InvalidInputError(f"{path} is damaged; {remedy}", field="output") from None
        return outcome

    def save(self, task: Task, outcome: Outcome) -> None:
        # With the design in it, a file copied from another study is refused too.
        write_versioned(self._tasks / f"{task.name}.json", {"design": self._design, "outcome": asdict(outcome)})

    def _read(self, path: Path, remedy: str) -> dict[str, Any]:
        try:
            content = dict(json.loads(path.read_bytes()))
            version, design = content["version"], dict(content.get("design", {}))
        except (ValueError, TypeError, KeyError):
            raise InvalidInputError(f"{path} is damaged; {remedy}", field="output") from None
        if version != VERSION:
            raise InvalidInputError(
                f"{path} has version {version!r}, and this release reads {VERSION}; {remedy}", field="output"
            )
        if other := [
            f"{key} {design.get(key)}, not {ours}" for key, ours in self._design.items() if design.get(key) != ours
        ]:
            raise InvalidInputError(
                f"{path} was made with other settings ({'; '.join(other)}); {remedy}", field="output"
            )
        return content
