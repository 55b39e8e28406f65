"""`gibbs-sample relax`."""

import math
from typing import Annotated

import numpy as np
import typer

from monitor_service.cli import Json, print_json, print_rows, with_groups
from sampler_adapters.cli.model import Dynamics, Model, model_options
from sampler_adapters.physics import Lindbladian, Relaxation
from sampler_adapters.physics.checks import check_positive

# The paper's names.
_FAMILIES = {"ising": "I", "fully-connected": "FC"}
_BAR = 40


@with_groups(model=model_options, dynamics=Dynamics)
def relax(
    model: Model,
    dynamics: Dynamics,
    energy_error: Annotated[float, typer.Option(help="The error that defines the relaxation time O.")] = 1e-3,
    until: Annotated[float | None, typer.Option(help="The last Lindblad time. By default, a little past O.")] = None,
    points: Annotated[int, typer.Option(min=2, max=10_000, help="The times in the table.")] = 13,
    as_json: Json = False,
) -> None:
    """Evolve the state exactly, and show its energy error beside the distance that the monitor sees."""
    if until is not None:
        check_positive("until", until)
    check_positive("energy_error", energy_error)
    lindbladian = dynamics.lindbladian(model)
    relaxation = Relaxation(lindbladian, dynamics.start_state(lindbladian))
    time = relaxation.relaxation_time(energy_error)
    if until is None:
        # A round tenth of O, so that the default table has round times and ends a little past it.
        tenth = (time or 20 / lindbladian.transition_rate) / 10
        until = 12 * float(f"{tenth:.2g}")
    times = np.linspace(0, until, points).tolist()
    curves = {
        "time": times,
        "energy_error": [relaxation.energy_error(t) for t in times],
        "distance": [relaxation.distance(t) for t in times],
        "window_distance": [relaxation.distance(t / 2, t) for t in times],
    }
    at_time = None if time is None else relaxation.distance(time)
    omega, density = _density(lindbladian, 201 if as_json else 17)
    if as_json:
        qubits = math.log2(model.system.dimension)
        print_json(
            {
                "model": _FAMILIES.get(model.family or ""),
                "n": int(qubits) if qubits.is_integer() else None,
                "beta": model.beta,
                "sigma_e": lindbladian.sigma_e,
                "center": lindbladian.center,
                "gibbs_energy": lindbladian.gibbs_energy,
                "transition_rate": lindbladian.transition_rate,
                "marginal_covariance": relaxation.marginal_covariance.tolist(),
                "distance_at_0": _finite(curves["distance"][0]),
                "relaxation_time": time,
                "distance_at_relaxation": _finite(at_time),
                "curves": {name: list(map(_finite, values)) for name, values in curves.items()},
                "equilibrium": {"omega": omega, "density" if lindbladian.sigma_e else "probability": density},
            }
        )
        return
    (first, cross), (_, second) = relaxation.marginal_covariance
    reached = f"never within {energy_error:g}: the couplings conserve a quantity, or nearly"
    if time is not None:
        reached = f"{time:.4g} to an energy error of {energy_error:g}, where D_Λ = {at_time:.3g}"
    print_rows(
        [
            ("System", dynamics.describe(model, lindbladian)),
            ("Gibbs energy", f"{lindbladian.gibbs_energy:.6g}"),
            ("Transition rate", f"{lindbladian.transition_rate:.4g} per unit of Lindblad time, in equilibrium"),
            ("Λ*", f"[[{first:.5g}, {cross:.5g}], [{cross:.5g}, {second:.5g}]], about C = {lindbladian.center:g}"),
            ("Relaxation time O", reached),
        ]
    )
    print()
    rows = [(f"{t:.4g}", f"{e:+.3e}", f"{d:.3e}", f"{w:.3e}") for t, e, d, w in zip(*curves.values(), strict=True)]
    print_rows([("TIME", "ENERGY ERROR", "D_Λ(t)", "D_Λ OF (t/2, t]"), *rows])
    print()
    # The Davies limit can have thousands of lines, of which the strongest fit on a screen.
    shown = sorted(np.argsort(density)[-25:])
    bars = [(f"{omega[i]:+.4g}", f"{density[i]:.3g}", "#" * round(_BAR * density[i] / max(density))) for i in shown]
    print_rows([("ω", "EQUILIBRIUM DENSITY" if lindbladian.sigma_e else "EQUILIBRIUM PROBABILITY", ""), *bars])
    if len(shown) < len(omega):
        print(f"These are the strongest of {len(omega):,} Bohr frequencies; --json has all.")


def _density(lindbladian: Lindbladian, points: int) -> tuple[list[float], list[float]]:
    """Over four standard deviations about C, or at each Bohr frequency that occurs."""
    if lindbladian.sigma_e:
        omega = lindbladian.center + math.sqrt(lindbladian.marginal_covariance[0, 0]) * np.linspace(-4, 4, points)
        return omega.tolist(), lindbladian.equilibrium_density(omega).tolist()
    weights = lindbladian.jumps.record(np.diag(lindbladian.gibbs_weights)) / lindbladian.transition_rate
    return lindbladian.jumps.offsets[weights > 1e-14].tolist(), weights[weights > 1e-14].tolist()


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
