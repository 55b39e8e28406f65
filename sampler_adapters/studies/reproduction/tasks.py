"""A study, cut into tasks that run in any order."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from sampler_adapters.physics.cores import single_thread
from sampler_adapters.studies.reproduction.cases import Case, Design
from sampler_adapters.studies.reproduction.experiments import Chains, Ensemble, Exact, evolve, run_chains, run_ensemble

Outcome = Exact | Chains | Ensemble
OUTCOMES: dict[str, type[Outcome]] = {"exact": Exact, "chains": Chains, "ensemble": Ensemble}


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
        """The outcome depends on the design and the task's name alone. `on_jumps` gets the count so far."""
        total = 0

        def add(jumps: int) -> None:
            nonlocal total
            total += jumps
            on_jumps(total)

        seed = int.from_bytes(hashlib.sha256(f"{self.design.seed} {self.name}".encode()).digest()[:16])
        if self.kind == "exact":
            return evolve(self.case, self.design)
        if self.kind == "chains":
            return run_chains(self.case, self.design, seed, lambda _, batch: add(len(batch)))
        return run_ensemble(self.case, self.design, seed, add)


def plan(design: Design) -> list[Task]:
    tasks = []
    for case in design.cases:
        repeats = design.ensemble_repeats[design.qubits.index(case.qubits)]
        tasks += [Task(design, case, "exact"), Task(design, case, "chains")]
        tasks += [Task(design, case, "ensemble", repeat) for repeat in range(repeats)]
    return tasks
