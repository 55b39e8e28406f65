"""The paper's statistics, from the outcomes of a study's tasks, and their tables in Markdown."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median, stdev

from scipy.special import stdtrit

from monitor_service import Reason
from sampler_adapters.studies.reproduction.cases import CONFIDENCE, FAMILIES, FAMILY_NAMES, Case, Design
from sampler_adapters.studies.reproduction.experiments import BASE_DEPTH, Chains, Ensemble, Exact, Naive, naive_cost
from sampler_adapters.studies.reproduction.tasks import Outcome, Task


@dataclass(frozen=True)
class Stops:
    """A case's chains. Any that ran out of budget count at that point, and make the mean a lower bound.

    Attributes:
        mean_steps: S_c, the mean stopping time in steps.
        half_width: Half the width of the Student-t interval for S_c.
        warnings: How many chains stopped under each warning.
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
        """The cases of one family and size, by rising β."""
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
    """Half the width of the Student-t interval for the mean.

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


Columns = dict[str, Callable[[CaseResult], str]]


def markdown(results: Results) -> str:
    """A study's results as tables.

    Args:
        results: What `run_study` returns.

    Returns:
        The text of `results.md`.
    """
    design = results.design
    rising, apart = results.rising_series()
    series = len(results.scales) * len(design.qubits)
    scales = "; ".join(
        f"{FAMILY_NAMES[family]}: P = {tolerance:g}, a_m = {scale:,.0f}"
        for (family, scale), tolerance in zip(results.scales.items(), design.tolerances, strict=True)
    )

    def calibrated(row: CaseResult) -> str:
        scale = results.scales[row.case.family]
        return f"{row.chains.mean_steps / scale:.1f} ± {row.chains.half_width / scale:.1f}"

    chains: Columns = {
        "O_c": lambda row: f"{row.exact.relaxation_time:.1f}",
        "S_c / a_m": calibrated,
        "S_c, 10⁶ steps": lambda row: f"{row.chains.mean_steps / 1e6:.2f} ± {row.chains.half_width / 1e6:.2f}",
        "Events": lambda row: f"{row.chains.mean_events:,.0f}",
        "Converged": lambda row: f"{row.chains.converged}/{design.trajectories}",
    }
    ensembles: Columns = {
        "Converged": lambda row: f"{sum(run.reason == Reason.CONVERGED for run in row.ensembles)}/{len(row.ensembles)}",
        "Steps": lambda row: _span([run.steps for run in row.ensembles], _power),
        "Sufficient depth": lambda row: _span(_depths(row), "{:,}".format),
        "Energy error there": lambda row: _span([row.exact.depth_energy_errors[at] for at in _depths(row)], _power),
    }
    costs: Columns = {
        "Chain": lambda row: _power(row.chains.mean_steps),
        "Ensemble": lambda row: _power(fmean(run.steps for run in row.ensembles)),
        "ε_P": lambda row: f"{row.matched_naive.energy_error:#.2g}" + ("" if row.exact.tolerance_time else " †"),
        "Linear, ε_P": lambda row: _power(row.matched_naive.linear_steps),
        "Geometric, ε_P": lambda row: _power(row.matched_naive.geometric_steps),
        f"Linear, {design.energy_error:g}": lambda row: _power(row.naive.linear_steps),
        f"Geometric, {design.energy_error:g}": lambda row: _power(row.naive.geometric_steps),
    }
    warned = [
        f"{row.case.name}: {count} × `{code}`" for row in results.cases for code, count in row.chains.warnings.items()
    ]
    return f"""\
# Stopping times and costs

Seed {design.seed}, δ = {design.delta:g}. {scales}.

## The chain rule

O_c is the Lindblad time at which the energy error falls to {design.energy_error:g}.
S_c is the mean stopping time of {design.trajectories} trajectories, with its {CONFIDENCE:.0%} Student-t interval.
a_m is the family's median of S_c / O_c.

{_table(results, chains)}

S_c rises with β in {rising} of {series} series, and in {apart} with no intervals overlapping.
Warnings at a stop: {"; ".join(warned) or "none"}.

## The ensemble rule

Each run starts at a depth of {BASE_DEPTH} steps and follows the rule's advice. Ranges are over the repeats.
The energy error is that of the exact evolution.

{_table(results, ensembles)}

## Cost in sampler steps

The methods do not buy the same thing:

- **Chain**: one trajectory's time-averaged moments are within P of equilibrium. It names no depth and no energy error.
- **Ensemble**: a depth at which fresh shots have their moments within P. The table above has the energy error there.
- **Naive, linear or geometric grid**: the energy at every node to ± ε at {CONFIDENCE:.0%}, until it is within ε
  of equilibrium and for l = {design.verification_nodes} nodes more, with t₀ = {design.first_node:g}.
  A node takes z² Var(H) / ε² ideal measurements of H. These costs are computed, not simulated.

ε_P is the exact energy error when D_Λ falls to P, so its columns are the nearest to like for like.
A † marks a case that starts inside the tolerance.

{_table(results, costs)}
"""


def _table(results: Results, columns: Columns) -> str:
    lines = [["Model", "n", "β", *columns], ["---", *["--:"] * (2 + len(columns))]]
    for row in results.cases:
        place = FAMILY_NAMES[row.case.family], str(row.case.qubits), f"{row.case.beta:g}"
        lines.append([*place, *(cell(row) for cell in columns.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _depths(row: CaseResult) -> list[int]:
    return [run.sufficient_depth for run in row.ensembles if run.sufficient_depth is not None]


def _span(values: Sequence[float], show: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys([show(min(values)), show(max(values))])) if values else "none"


def _power(value: float) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"
