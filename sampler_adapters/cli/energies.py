"""`gibbs-sample energies`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from monitor_service import read_record
from monitor_service.cli import Json, print_json, print_rows, with_groups
from sampler_adapters.cli.model import Dynamics, Model, model_options
from sampler_adapters.studies import EnergyDistribution, energy_distribution


@with_groups(model=model_options, dynamics=Dynamics)
def energies(
    model: Model,
    dynamics: Dynamics,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved record.", show_default=False)],
    alpha: Annotated[float, typer.Option(help="One minus the confidence level.")] = 0.05,
    depth: Annotated[
        int | None, typer.Option(min=1, metavar="STEPS", help="An ensemble's rung. By default, the deepest.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Infer the energy distribution from a record made with uniform couplings."""
    lindbladian = dynamics.lindbladian(model)
    fit = energy_distribution(read_record(file), lindbladian, alpha=alpha, depth=depth)
    warnings = _warnings(fit, lindbladian.sigma_e)
    if as_json:
        fields = {name: np.asarray(value).tolist() for name, value in asdict(fit).items()}
        print_json(fields | {"warnings": [{"code": code, "message": text} for code, text in warnings.items()]})
        return
    low, high = fit.mean_interval
    print_rows(
        [
            ("Sampler", dynamics.describe(model, lindbladian)),
            ("Record", f"{fit.events:,} events, from {fit.window}"),
            ("Mean energy", f"{fit.mean_energy:.4g}, from {low:.4g} to {high:.4g}"),
            ("Gibbs energy", f"{lindbladian.gibbs_energy:.4g}"),
            ("Resolved", f"{fit.resolved} of {len(fit.energies) - 1} directions"),
            *(("Warning", text) for text in warnings.values()),
        ]
    )
    print()
    columns = fit.energies, fit.degeneracies, fit.probabilities, fit.intervals, fit.gibbs, fit.transition_weights
    rows = [
        (f"{energy:+.4g}", str(states), f"{p:.3f}", f"{ends[0]:.3f} to {ends[1]:.3f}", f"{gibbs:.3f}", f"{w:.3f}")
        for energy, states, p, ends, gibbs, w in zip(*columns, strict=True)
    ]
    print_rows(
        [("ENERGY", "STATES", "TIME AVERAGE", f"{100 - 100 * alpha:g}% RANGE", "GIBBS", "AT TRANSITIONS"), *rows]
    )


def _warnings(fit: EnergyDistribution, sigma_e: float) -> dict[str, str]:
    warnings = {}
    if sigma_e > fit.level_spacing:
        warnings["levels_blurred"] = (
            f"σ_E = {sigma_e:g} exceeds the least level spacing, {fit.level_spacing:.3g}, so neighbouring levels "
            "blur together in the record; a smaller σ_E helps far more than a longer record"
        )
    if fit.resolved < len(fit.energies) - 1:
        warnings["underdetermined"] = "many distributions fit this record: trust the ranges, not the fitted values"
    return warnings
