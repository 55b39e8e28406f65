"""`gibbs-sample relax`, `calibrate` and `energies`, which compute exactly and feed no monitor."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from monitor_service import (
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    RunConfig,
    read_record,
    write_config,
)
from monitor_service.cli import Json, print_json, print_rows, with_groups
from monitor_service.files.source import check_output_name
from sampler_adapters import studies
from sampler_adapters.cli.flags import Study, any_protocol, model_options, paper_protocols, simulator_only
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.sampler import Sampler
from sampler_adapters.samplers.simulator import Simulator
from sampler_adapters.studies import energy_distribution
from sampler_adapters.studies.energy_fit import fit_warnings

# The paper's names.
_FAMILIES = {"ising": "I", "fully-connected": "FC"}
_BAR = 40
# Each curve's heading and format.
_COLUMNS = {
    "time": ("TIME", ".4g"),
    "energy_error": ("ENERGY ERROR", "+.3e"),
    "distance": ("D_Λ(t)", ".3e"),
    "window_distance": ("D_Λ OF (t/2, t]", ".3e"),
    "energy": ("ENERGY", "+z.5f"),
    "current": ("CURRENT", "+.4f"),
}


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
    # A record with no centre can only be run with the goal steady, and has no target to show.
    config = None if table.marginal_covariance is None else sampler.config()
    if as_json:
        print_json(_relaxation_json(table, sampler, config))
        return
    if isinstance(sampler, Simulator):
        system, unit = sampler.describe_dynamics(start), "unit of Lindblad time"
    else:
        system, unit = sampler.describe(start), "step"
    print_rows([("System", system), *_relaxation_rows(table, config, unit, energy_error)])
    print()
    columns = [
        [_COLUMNS[name][0], *(format(value, _COLUMNS[name][1]) for value in values)]
        for name, values in table.curves.items()
    ]
    print_rows(list(zip(*columns, strict=True)))
    print()
    _print_record(table)


def _relaxation_rows(
    table: studies.RelaxationTable, config: RunConfig | None, unit: str, energy_error: float
) -> list[tuple[str, str]]:
    rows = [
        ("Gibbs energy", f"{table.gibbs_energy:.6g}"),
        ("Transition rate", f"{table.transition_rate:.4g} per {unit}, in equilibrium"),
    ]
    if config is None or table.marginal_covariance is None:
        rows.append(("Distance", "none, since this record has no centre"))
    else:
        (first, cross), (_, second) = table.marginal_covariance
        matrix = f"[[{first:.5g}, {cross:.5g}], [{cross:.5g}, {second:.5g}]]"
        rows.append(("Λ*", f"{matrix}, about C = {config.target_center:g}"))
    reached = f"never within {energy_error:g}: the couplings conserve a quantity, or the floor is higher"
    if table.settled_energy is not None:
        gap = table.settled_energy - table.gibbs_energy
        reached = f"none: the energy settles {gap:+.3g} from the Gibbs energy"
        when = "never" if table.settling_time is None else f"from round {table.settling_time:,} on"
        rows.append(("Settled energy", f"{table.settled_energy:.6g}, within {energy_error:g} {when}"))
    if (time := table.relaxation_time) is not None:
        reached = f"{time:.4g} to an energy error of {energy_error:g}"
    if table.distance_at_relaxation is not None:
        reached += f", where D_Λ = {table.distance_at_relaxation:.3g}"
    return [*rows, ("Relaxation time O", reached)]


def _print_record(table: studies.RelaxationTable) -> None:
    omega, weights = table.omega, table.weights
    # The Davies limit can have thousands of lines, of which the strongest fit on a screen.
    shown = sorted(np.argsort(weights)[-25:])
    bars = [(f"{omega[i]:+.4g}", f"{weights[i]:.3g}", "#" * round(_BAR * weights[i] / max(weights))) for i in shown]
    print_rows([("ω", "EQUILIBRIUM DENSITY" if table.is_density else "EQUILIBRIUM PROBABILITY", ""), *bars])
    if len(shown) < len(omega):
        print(f"These are the strongest of {len(omega):,} frequencies; --json has all.")


def _relaxation_json(table: studies.RelaxationTable, sampler: Sampler, config: RunConfig | None) -> dict[str, Any]:
    settled = {"settled_energy": table.settled_energy, "settling_time": table.settling_time}
    return {
        "model": _FAMILIES.get(sampler.hamiltonian.family or ""),
        "n": sampler.hamiltonian.qubits,
        "beta": config.beta if config else _finite(sampler.beta),
        "sigma_e": config and config.resolution,
        "center": config and config.target_center,
        "gibbs_energy": table.gibbs_energy,
        "transition_rate": table.transition_rate,
        "marginal_covariance": None if table.marginal_covariance is None else table.marginal_covariance.tolist(),
        "distance_at_0": config and _finite(table.curves["distance"][0]),
        "relaxation_time": table.relaxation_time,
        "distance_at_relaxation": _finite(table.distance_at_relaxation),
        "curves": {name: list(map(_finite, values)) for name, values in table.curves.items()},
        "equilibrium": {"omega": table.omega, "density" if table.is_density else "probability": table.weights},
    } | ({} if table.settled_energy is None else settled)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


@with_groups(hamiltonian=model_options, options=paper_protocols, study=Study)
def calibrate(
    hamiltonian: Hamiltonian,
    options: dict[str, Any],
    study: Study,
    energy_error: Annotated[float, typer.Option(help="How far the mean energy may be from the Gibbs energy.")],
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the settings, for --config.")] = None,
    ensemble: Annotated[bool, typer.Option("--ensemble", help="Save --ensemble and its --depth too.")] = False,
    from_record: Annotated[Path | None, typer.Option(metavar="FILE", help="Take Λ_cal from a saved record.")] = None,
    from_run: Annotated[str | None, typer.Option(metavar="NAME", help="Take Λ_cal from a monitor's run.")] = None,
    monitor: Annotated[
        str, typer.Option(envvar="GIBBS_MONITOR_ADDRESS", metavar="HOST:PORT", help="The monitor with that run.")
    ] = "127.0.0.1:50051",
    as_json: Json = False,
) -> None:
    """Find the tolerance that delivers an energy error, and what it costs."""
    if from_record is not None and from_run is not None:
        raise InvalidInputError("give --from-record or --from-run, not both")
    if ensemble and output is None:
        raise InvalidInputError("--ensemble only changes the saved file; give --output too", field="output")
    if output is not None:
        check_output_name(output, ".json")
    sampler, start = study.sampler(hamiltonian, options)
    record = None
    if from_record is not None:
        record = read_record(from_record)
    elif from_run is not None:
        record = _read_run(monitor, from_run)
    found = studies.calibrate(
        sampler,
        energy_error,
        start=start,
        covariance=None if record is None else studies.record_covariance(record, sampler.config().target_center),
    )
    config = found.ensemble_config if ensemble else found.config
    if output is not None and config is not None:
        write_config(config, output)
    if as_json:
        print_json({"energy_error": energy_error, "delta": getattr(sampler, "delta", None)} | _calibration_json(found))
    else:
        rows = [("Sampler", sampler.describe(start)), *_calibration_rows(found, energy_error)]
        if output is not None:
            stale = ", and the one there is not for this error" if output.exists() else ""
            rows.append(("Saved", str(output) if config else f"no file{stale}"))
        print_rows(rows)
    raise typer.Exit(3 if found.obstacle else 0)


def _read_run(monitor: str, name: str) -> EventBatch | GroupBatch:
    with MonitorClient(monitor, patience=1.5) as client:
        batches = list(client.read_events(name))
    if groups := [batch for batch in batches if isinstance(batch, GroupBatch)]:
        return GroupBatch.join(groups)
    return EventBatch([omega for batch in batches for omega in batch.omega.tolist()])


def _calibration_json(found: studies.Calibration) -> dict[str, Any]:
    return {
        "tolerance": found.config and found.config.tolerance,
        "calibrated_covariance": found.calibrated_covariance.tolist(),
        "least_depth": found.least_depth,
        "chain": found.chain and {"events": found.chain.events, "steps": found.chain.steps},
        "ensemble": found.ensemble and found.ensemble._asdict(),
        "floor": found.floor._asdict() | {"estimated": found.floor_estimated},
        "start": {"energy_error": found.start_energy_error, "distance": found.start_distance},
        "obstacle": found.obstacle and found.obstacle._asdict(),
        "delta_needed": found.delta_needed,
        "warnings": [warning._asdict() for warning in found.warnings],
    }


def _calibration_rows(found: studies.Calibration, energy_error: float) -> list[tuple[str, str]]:
    (first, cross), (_, second) = found.calibrated_covariance
    rows = [
        ("Start", f"distance {found.start_distance:.3g}, energy error {found.start_energy_error:+.3g}"),
        ("Floor", found.floor.phrase + (" (estimated)" if found.floor_estimated else "")),
        ("Λ_cal", f"[[{first:.5g}, {cross:.5g}], [{cross:.5g}, {second:.5g}]]"),
    ]
    if found.obstacle:
        rows.append(("Out of reach", found.obstacle.message))
    elif found.config and (chain := found.chain) and (shots := found.ensemble):
        rows += [
            ("Tolerance", f"{found.config.tolerance:.3g}, for an energy error of {energy_error:g}"),
            ("Least depth", f"{found.least_depth:,} steps reach that error"),
            ("As a chain", f"about {_round(chain.events)} events in {_round(chain.steps)} steps"),
            (
                "As an ensemble",
                f"about {_round(shots.shots)} shots at --depth {shots.depth}: "
                f"{_round(shots.events)} events in {_round(shots.steps)} steps",
            ),
            ("", "a much shallower start costs several times as much"),
        ]
    return rows + [("Warning", warning.message) for warning in found.warnings]


def _round(count: int) -> str:
    return f"{round(count, 2 - len(str(count))):,}"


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
