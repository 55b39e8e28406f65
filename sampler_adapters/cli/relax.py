"""`gibbs-sample relax`."""

import math
from typing import Annotated, Any

import numpy as np
import typer

from monitor_service import RunConfig
from monitor_service.cli import Json, print_json, print_rows, with_groups
from sampler_adapters import studies
from sampler_adapters.cli.model import model_options
from sampler_adapters.cli.study import Study, any_protocol
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.samplers.simulator import Simulator

# The paper's names.
_FAMILIES = {"ising": "I", "fully-connected": "FC"}
_BAR = 40


@with_groups(hamiltonian=model_options, options=any_protocol, study=Study)
def relax(
    hamiltonian: Hamiltonian,
    options: dict[str, Any],
    study: Study,
    energy_error: Annotated[float, typer.Option(help="The error that defines the relaxation time O.")] = 1e-3,
    until: Annotated[
        float | None, typer.Option(help="The last time, in Lindblad time or in rounds. By default, a little past O.")
    ] = None,
    points: Annotated[int, typer.Option(min=2, max=10_000, help="The times in the table.")] = 13,
    as_json: Json = False,
) -> None:
    """Evolve the state exactly, and show its energy error beside the distance that the monitor sees."""
    sampler, start = study.sampler(hamiltonian, options)
    table = studies.relax(
        sampler,
        start=start,
        energy_error=energy_error,
        until=until,
        points=points,
        density_points=201 if as_json else 17,
    )
    if as_json:
        print_json(_document(table, hamiltonian, sampler.config()))
        return
    if isinstance(sampler, Simulator):
        system, unit = sampler.describe_dynamics(start), "unit of Lindblad time"
    else:
        system, unit = sampler.describe(start), "step"
    (first, cross), (_, second) = table.marginal_covariance
    center = sampler.config().target_center
    reached = f"never within {energy_error:g}: the couplings conserve a quantity, or the floor is higher"
    if (time := table.relaxation_time) is not None:
        reached = f"{time:.4g} to an energy error of {energy_error:g}, where D_Λ = {table.distance_at_relaxation:.3g}"
    print_rows(
        [
            ("System", system),
            ("Gibbs energy", f"{table.gibbs_energy:.6g}"),
            ("Transition rate", f"{table.transition_rate:.4g} per {unit}, in equilibrium"),
            ("Λ*", f"[[{first:.5g}, {cross:.5g}], [{cross:.5g}, {second:.5g}]], about C = {center:g}"),
            ("Relaxation time O", reached),
        ]
    )
    print()
    rows = [
        (f"{t:.4g}", f"{e:+.3e}", f"{d:.3e}", f"{w:.3e}") for t, e, d, w in zip(*table.curves.values(), strict=True)
    ]
    print_rows([("TIME", "ENERGY ERROR", "D_Λ(t)", "D_Λ OF (t/2, t]"), *rows])
    print()
    _print_record(table)


def _print_record(table: studies.RelaxationTable) -> None:
    omega, weights = table.omega, table.weights
    # The Davies limit can have thousands of lines, of which the strongest fit on a screen.
    shown = sorted(np.argsort(weights)[-25:])
    bars = [(f"{omega[i]:+.4g}", f"{weights[i]:.3g}", "#" * round(_BAR * weights[i] / max(weights))) for i in shown]
    print_rows([("ω", "EQUILIBRIUM DENSITY" if table.is_density else "EQUILIBRIUM PROBABILITY", ""), *bars])
    if len(shown) < len(omega):
        print(f"These are the strongest of {len(omega):,} frequencies; --json has all.")


def _document(table: studies.RelaxationTable, hamiltonian: Hamiltonian, config: RunConfig) -> dict[str, Any]:
    return {
        "model": _FAMILIES.get(hamiltonian.family or ""),
        "n": hamiltonian.qubits,
        "beta": config.beta,
        "sigma_e": config.resolution,
        "center": config.target_center,
        "gibbs_energy": table.gibbs_energy,
        "transition_rate": table.transition_rate,
        "marginal_covariance": table.marginal_covariance.tolist(),
        "distance_at_0": _finite(table.curves["distance"][0]),
        "relaxation_time": table.relaxation_time,
        "distance_at_relaxation": _finite(table.distance_at_relaxation),
        "curves": {name: list(map(_finite, values)) for name, values in table.curves.items()},
        "equilibrium": {"omega": table.omega, "density" if table.is_density else "probability": table.weights},
    }


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
