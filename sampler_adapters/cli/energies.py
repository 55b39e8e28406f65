"""`gibbs-sample energies`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from monitor_service import InvalidInputError, read_record
from monitor_service.cli import Json, print_json, print_rows, with_groups
from sampler_adapters.cli.model import model_options
from sampler_adapters.cli.study import Study, simulator_only
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.samplers.simulator import Simulator
from sampler_adapters.studies import energy_distribution
from sampler_adapters.studies.energy_fit import fit_warnings


@with_groups(hamiltonian=model_options, options=simulator_only, study=Study)
def energies(
    hamiltonian: Hamiltonian,
    options: dict[str, Any],
    study: Study,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved record.", show_default=False)],
    alpha: Annotated[float, typer.Option(help="One minus the confidence level.")] = 0.05,
    depth: Annotated[
        int | None, typer.Option(min=1, metavar="STEPS", help="An ensemble's rung. By default, the deepest.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Infer the energy distribution from a record made with uniform couplings."""
    sampler, start = study.sampler(hamiltonian, options)
    if not isinstance(sampler, Simulator):
        raise InvalidInputError("the energy distribution is inferred for the protocol simulate only", field="protocol")
    lindbladian = sampler.lindbladian
    fit = energy_distribution(read_record(file), lindbladian, alpha=alpha, depth=depth)
    warnings = fit_warnings(fit, lindbladian.sigma_e)
    if as_json:
        fields = {name: np.asarray(value).tolist() for name, value in asdict(fit).items()}
        print_json(fields | {"warnings": [{"code": code, "message": text} for code, text in warnings.items()]})
        return
    low, high = fit.mean_interval
    print_rows(
        [
            ("Sampler", sampler.describe_dynamics(start)),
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
