"""Runs whatever a study's folder still lacks, and writes its tables."""

from collections.abc import Callable
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import available_cores
from sampler_adapters.studies.reproduction.design import Design
from sampler_adapters.studies.reproduction.folder import StudyFolder, write_atomically, write_versioned
from sampler_adapters.studies.reproduction.summary import Results, summarise
from sampler_adapters.studies.reproduction.tables import markdown
from sampler_adapters.studies.reproduction.tasks import Outcome, Task, plan
from sampler_adapters.studies.reproduction.workers import run_tasks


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
