"""A study's results as Markdown."""

from collections.abc import Callable, Sequence
from statistics import fmean

from monitor_service import Reason
from sampler_adapters.studies.reproduction.design import CONFIDENCE, FAMILY_NAMES
from sampler_adapters.studies.reproduction.ensembles import BASE_DEPTH
from sampler_adapters.studies.reproduction.summary import CaseResult, Results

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
