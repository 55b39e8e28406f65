"""A study's folder, with its design and a file for each finished task, and the run of whatever it still lacks."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import available_cores
from sampler_adapters.studies.reproduction.cases import Design
from sampler_adapters.studies.reproduction.summary import Results, markdown, summarise
from sampler_adapters.studies.reproduction.tasks import OUTCOMES, Outcome, Task, plan, run_tasks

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
        """The task's saved outcome, or None if the task has not finished."""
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


class Advance(NamedTuple):
    """How far a study is: an estimate of the share of its work, and its tasks. `finished` names one just saved."""

    share: float
    done: int
    tasks: int
    finished: str | None = None


def run_study(
    design: Design, output: Path, *, jobs: int | None = None, on_advance: Callable[[Advance], None] = lambda _: None
) -> Results:
    """Runs or resumes a study, and writes `results.json` and `results.md` in its folder.

    Args:
        design: What to run. The results depend on nothing else.
        output: A new or empty folder, or one that holds some of this same study.
        jobs: How many processes; by default one for each core. With more than one, a script must call this under
            `if __name__ == "__main__":`, since each process imports it afresh.
        on_advance: Called at the start, and then often.

    Returns:
        What `results.json` holds.
    """
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise InvalidInputError(f"jobs is {jobs!r}; it must be a whole number from 1", field="jobs")
    folder, tasks = StudyFolder(output, design), plan(design)
    outcomes = {task: outcome for task in tasks if (outcome := folder.load(task)) is not None}
    work = {task: task.weight for task in outcomes}
    total = sum(task.weight for task in tasks)

    def report(finished: str | None = None) -> None:
        on_advance(Advance(sum(work.values()) / total, len(outcomes), len(tasks), finished))

    def on_jumps(task: Task, jumps: int) -> None:
        work[task] = task.weight * min(0.95, jumps / task.expected_jumps)
        report()

    def on_outcome(task: Task, outcome: Outcome) -> None:
        folder.save(task, outcome)
        outcomes[task], work[task] = outcome, task.weight
        report(task.name)

    report()
    # Longest first, so that the short ones fill every core to the end.
    missing = sorted((task for task in tasks if task not in outcomes), key=lambda task: -task.weight)
    run_tasks(missing, jobs or available_cores(), on_outcome, on_jumps)

    results = summarise(design, {task: outcomes[task] for task in tasks})
    write_versioned(output / "results.json", asdict(results))
    write_atomically(output / "results.md", markdown(results).encode())
    return results
