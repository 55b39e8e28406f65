"""`gibbs-sample calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service import (
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    read_record,
    write_config,
)
from monitor_service.cli import Json, print_json, print_rows, with_groups
from monitor_service.files.source import check_output_name
from sampler_adapters import studies
from sampler_adapters.cli.model import model_options
from sampler_adapters.cli.study import Study, any_protocol
from sampler_adapters.physics import Hamiltonian


@with_groups(hamiltonian=model_options, options=any_protocol, study=Study)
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
        print_json({"energy_error": energy_error, "delta": getattr(sampler, "delta", None)} | _document(found))
    else:
        rows = [("Sampler", sampler.describe(start)), *_rows(found, energy_error)]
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


def _document(found: studies.Calibration) -> dict[str, Any]:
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


def _rows(found: studies.Calibration, energy_error: float) -> list[tuple[str, str]]:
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
