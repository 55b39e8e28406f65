"""A study's folder, with its design and a file for each finished task, and the run of whatever it still lacks."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from monitor_service import MonitorError
from sampler_adapters.physics.cores import available_cores
from sampler_adapters.studies.reproduction.cases import Design
from sampler_adapters.studies.reproduction.summary import Results, markdown, summarise
from sampler_adapters.studies.reproduction.tasks import OUTCOMES, Outcome, Task, plan
from sampler_adapters.tasks.folder import FolderFormat, TaskFolder, write_atomically
from sampler_adapters.tasks.workers import Failure, check_workers, count, run_tasks

FORMAT = FolderFormat(version=1, whole="study", part="task", settings="design", field="output")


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
        jobs: How many processes; by default one for each core. With one, the tasks run in this process.
        on_advance: Called at the start, and then often.

    Returns:
        What `results.json` holds.
    """
    check_workers(jobs)
    folder, tasks = TaskFolder(output, FORMAT), plan(design)
    folder.begin(asdict(design))
    kinds = {name: TypeAdapter(kind) for name, kind in OUTCOMES.items()}
    outcomes = {task: outcome for task in tasks if (outcome := folder.load(task.name, kinds[task.kind])) is not None}
    failures: list[str] = []
    work = {task: task.weight for task in outcomes}
    total = sum(task.weight for task in tasks)

    def report(finished: str | None = None) -> None:
        on_advance(Advance(sum(work.values()) / total, len(outcomes), len(tasks), finished))

    def on_jumps(task: Task, jumps: int) -> None:
        work[task] = task.weight * min(0.95, jumps / task.expected_jumps)
        report()

    def on_tick(counts: list[tuple[Task, int]]) -> None:
        for task, jumps in counts:
            on_jumps(task, jumps)

    def on_outcome(task: Task, outcome: Outcome | Failure) -> None:
        if isinstance(outcome, Failure):
            failures.append(f"the task {task.name} failed: {outcome.error}")
            return
        if task in outcomes:
            return
        folder.save(task.name, asdict(outcome))
        outcomes[task], work[task] = outcome, task.weight
        report(task.name)

    report()
    # Longest first, so that the short ones fill every core to the end.
    missing = sorted((task for task in tasks if task not in outcomes), key=lambda task: -task.weight)
    if min(jobs or available_cores(), len(missing)) > 1:
        run_tasks(partial(Task.run, on_jumps=count), missing, on_outcome, jobs=jobs, on_tick=on_tick)
    else:
        for task in missing:
            on_outcome(task, task.run(partial(on_jumps, task)))
    if failures:
        raise MonitorError(f"{failures[0]}; the finished tasks are kept, so run the study again to resume")

    results = summarise(design, {task: outcomes[task] for task in tasks})
    FORMAT.write(output / "results.json", asdict(results))
    write_atomically(output / "results.md", markdown(results).encode())
    return results
