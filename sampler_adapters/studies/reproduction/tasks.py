"""A study, cut into tasks that run in any order, on several cores, in processes that never outlive the study."""

import hashlib
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Literal

from monitor_service import MonitorError
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.studies.reproduction.cases import Case, Design
from sampler_adapters.studies.reproduction.experiments import Chains, Ensemble, Exact, evolve, run_chains, run_ensemble

Outcome = Exact | Chains | Ensemble
OUTCOMES: dict[str, type[Outcome]] = {"exact": Exact, "chains": Chains, "ensemble": Ensemble}

# In a worker: each task's jumps so far, in memory shared with the parent.
_jumps: Any = None


@dataclass(frozen=True)
class Task:
    """A case's chains are one task, since the simulator is fast only when many trajectories advance together."""

    design: Design
    case: Case
    kind: Literal["exact", "chains", "ensemble"]
    repeat: int = 0

    @property
    def name(self) -> str:
        return f"{self.case.name}-{self.kind}" + (f"-{self.repeat}" if self.kind == "ensemble" else "")

    @property
    def expected_jumps(self) -> float:
        """A rough count of the task's events. The exact evolution makes none, and takes next to no time."""
        if self.kind == "exact":
            return 1e3
        return (14 * self.design.trajectories if self.kind == "chains" else 190) / self.case.tolerance**2

    @property
    def weight(self) -> float:
        """The task's rough share of the time. It orders the tasks and moves the progress bar, and changes no result."""
        return self.expected_jumps * (1 + math.pow(3, self.case.qubits - 5))

    @single_thread
    def run(self, on_jumps: Callable[[int], None]) -> Outcome:
        """The outcome depends on the design and the task's name alone. `on_jumps` gets each batch's count."""
        seed = int.from_bytes(hashlib.sha256(f"{self.design.seed} {self.name}".encode()).digest()[:16])
        if self.kind == "exact":
            return evolve(self.case, self.design)
        if self.kind == "chains":
            return run_chains(self.case, self.design, seed, lambda _, batch: on_jumps(len(batch)))
        return run_ensemble(self.case, self.design, seed, on_jumps)


def plan(design: Design) -> list[Task]:
    tasks = []
    for case in design.cases:
        repeats = design.ensemble_repeats[design.qubits.index(case.qubits)]
        tasks += [Task(design, case, "exact"), Task(design, case, "chains")]
        tasks += [Task(design, case, "ensemble", repeat) for repeat in range(repeats)]
    return tasks


def run_tasks(
    tasks: Sequence[Task], jobs: int, on_outcome: Callable[[Task, Outcome], None], on_jumps: Callable[[Task, int], None]
) -> None:
    """Starts the tasks in order. Both callbacks run in the caller's thread; `on_jumps` gets a task's total so far."""
    if min(jobs, len(tasks)) <= 1:
        for task in tasks:
            on_outcome(task, _run_here(task, on_jumps))
        return

    # A fork would copy the locks of gRPC's and BLAS's threads without the threads.
    context = multiprocessing.get_context("spawn")
    jumps = context.RawArray("q", len(tasks))
    lifeline, held_end = context.Pipe(duplex=False)
    with lifeline, held_end, ProcessPoolExecutor(min(jobs, len(tasks)), context, _start, (lifeline, jumps)) as pool:
        try:
            waiting = {pool.submit(_run_in_worker, task, index): index for index, task in enumerate(tasks)}
            while waiting:
                for future in wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    on_outcome(tasks[waiting.pop(future)], future.result())
                for index in waiting.values():
                    if jumps[index]:
                        on_jumps(tasks[index], jumps[index])
        except BrokenProcessPool:
            raise MonitorError("a worker died, perhaps for lack of memory; run the study again to resume") from None
        except BaseException:
            # Otherwise leaving the pool would wait for every task.
            held_end.close()
            raise


def _run_here(task: Task, on_jumps: Callable[[Task, int], None]) -> Outcome:
    total = 0

    def count(jumps: int) -> None:
        nonlocal total
        total += jumps
        on_jumps(task, total)

    return task.run(count)


def _run_in_worker(task: Task, index: int) -> Outcome:
    return _run_here(task, lambda _, total: _jumps.__setitem__(index, total))


def _start(lifeline: Connection, jumps: Any) -> None:
    global _jumps
    _jumps = jumps
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _end_with_parent(lifeline: Connection) -> None:
    """Nothing is ever sent. The pipe closes when the parent gives up or dies, even by kill -9."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
