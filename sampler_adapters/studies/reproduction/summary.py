"""The paper's statistics, from the outcomes of a study's tasks."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median, stdev

from scipy.special import stdtrit

from monitor_service import Reason
from sampler_adapters.studies.reproduction.chains import Chains
from sampler_adapters.studies.reproduction.design import CONFIDENCE, FAMILIES, Case, Design
from sampler_adapters.studies.reproduction.ensembles import Ensemble
from sampler_adapters.studies.reproduction.exact import Exact
from sampler_adapters.studies.reproduction.naive import Naive, naive_cost
from sampler_adapters.studies.reproduction.tasks import Outcome, Task


@dataclass(frozen=True)
class Stops:
    """A case's chains. Any that ran out of budget count at that point, and make the mean a lower bound.

    Attributes:
        mean_steps: S_c, and `half_width` that of its Student-t interval.
        warnings: How many chains stopped under each.
    """

    mean_steps: float
    half_width: float
    mean_events: float
    converged: int
    warnings: dict[str, int]
    jumps: int


@dataclass(frozen=True)
class CaseResult:
    """`naive` is at the energy error that defines O_c, and `matched_naive` at that which the tolerance stands for."""

    case: Case
    exact: Exact
    chains: Stops
    ensembles: list[Ensemble]
    naive: Naive
    matched_naive: Naive


@dataclass(frozen=True)
class Results:
    """`scales` has each family's a_m, the median of S_c / O_c."""

    design: Design
    scales: dict[str, float]
    cases: list[CaseResult]

    def series(self, family: str, qubits: int) -> list[CaseResult]:
        """By rising β."""
        return [row for row in self.cases if (row.case.family, row.case.qubits) == (family, qubits)]

    def rising_series(self) -> tuple[int, int]:
        """In how many series S_c rises with β at every step, and in how many with no two intervals overlapping."""
        rising = apart = 0
        for family in FAMILIES:
            for qubits in self.design.qubits:
                pairs = list(pairwise(row.chains for row in self.series(family, qubits)))
                rising += all(a.mean_steps < b.mean_steps for a, b in pairs)
                apart += all(a.mean_steps + a.half_width < b.mean_steps - b.half_width for a, b in pairs)
        return rising, apart


def half_width(values: Sequence[float]) -> float:
    """That of the Student-t interval for the mean.

    >>> round(half_width([1, 2, 3]), 3)
    2.484
    """
    return float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2)) * stdev(values) / math.sqrt(len(values))


def summarise(design: Design, outcomes: Mapping[Task, Outcome]) -> Results:
    rows = [
        _case_result(case, design, [outcome for task, outcome in outcomes.items() if task.case == case])
        for case in design.cases
    ]
    scales = {
        family: median(row.chains.mean_steps / row.exact.relaxation_time for row in rows if row.case.family == family)
        for family in FAMILIES
    }
    return Results(design, scales, rows)


def _case_result(case: Case, design: Design, outcomes: list[Outcome]) -> CaseResult:
    (exact,) = (outcome for outcome in outcomes if isinstance(outcome, Exact))
    (chains,) = (outcome for outcome in outcomes if isinstance(outcome, Chains))
    stops = Stops(
        mean_steps=fmean(chains.steps),
        half_width=half_width(chains.steps),
        mean_events=fmean(chains.events),
        converged=chains.reasons.count(Reason.CONVERGED),
        warnings=dict(Counter(code for codes in chains.warnings for code in codes)),
        jumps=chains.jumps,
    )

    def naive(error: float, time: float) -> Naive:
        return naive_cost(energy_error=error, mixing_time=time, energy_variance=exact.energy_variance, design=design)

    return CaseResult(
        case,
        exact,
        stops,
        [outcome for outcome in outcomes if isinstance(outcome, Ensemble)],
        naive(design.energy_error, exact.relaxation_time),
        naive(exact.tolerance_energy_error, exact.tolerance_time),
    )
