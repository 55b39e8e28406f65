"""`gibbs-sample one-ancilla`."""

from typing import Annotated

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import RuleSettings, option_panel, rule_settings, with_groups
from sampler_adapters.cli.circuits import Backend, run_circuit
from sampler_adapters.cli.model import Model, model_options
from sampler_adapters.cli.sampler import Sampler, Seed, sampler_config
from sampler_adapters.cli.session import Session
from sampler_adapters.one_ancilla import (
    Evolution,
    OneAncilla,
    one_ancilla_chain,
    one_ancilla_floor,
    one_ancilla_shots,
    run_settings,
)

# A circuit pays for every slice, so it takes a shorter pulse than `OneAncilla` does, and has a higher floor.
_CIRCUIT_DEFAULTS = {"envelope_width": 1.0, "strength": 0.6, "cutoff": 3.0}
# A round costs about as much as a hundred of the trajectory simulator's steps.
_MOST_STEPS = 200_000

_option = option_panel("Protocol")


@with_groups(model=model_options, settings=rule_settings, session=Session, where=Backend)
def one_ancilla(
    model: Model,
    settings: RuleSettings,
    session: Session,
    where: Backend,
    backend: Annotated[
        str,
        typer.Option(
            help="numpy, aer, a fake device such as fake_manila, or a device such as ibm_fez.",
            rich_help_panel="Backend",
        ),
    ] = "numpy",
    strength: Annotated[float | None, _option("α, the coupling strength. Default: 0.5, or 0.6 in a circuit.")] = None,
    cutoff: Annotated[float | None, _option("T / σ, for a round from -T to T. Default: 5, or 3 in a circuit.")] = None,
    slices: Annotated[int | None, _option("The time slices of a round. By default they follow the spectrum.")] = None,
    seed: Seed = None,
) -> None:
    """Run the one-ancilla protocol, until the monitor says stop. --envelope-width is 2, or 1 in a circuit."""
    if settings.get("rate", "gaussian") != "gaussian":
        raise InvalidInputError("this protocol has a Gaussian rate; give --rate gaussian, or no rate", field="rate")
    if (sigma_e := settings.pop("sigma_e", None)) is not None:
        if "envelope_width" in settings or not sigma_e > 0:
            raise InvalidInputError("give either --envelope-width or a positive --sigma-e", field="sigma_e")
        settings["envelope_width"] = 0.5 / sigma_e
    given = {
        "envelope_width": settings.get("envelope_width"),
        "rate_width": settings.get("rate_width"),
        "strength": strength,
        "cutoff": cutoff,
    }
    chosen = {name: value for name, value in given.items() if value is not None}
    protocol = OneAncilla(beta=model.beta, **(chosen if backend == "numpy" else _CIRCUIT_DEFAULTS | chosen))
    if backend != "numpy":
        from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit

        circuit = OneAncillaCircuit(model.system, protocol, slices=slices)
        description = f"{model.description}, {protocol}, {circuit.slices} slices"
        run_circuit(session, circuit, settings, where, name="one-ancilla", description=description, seed=seed)
    if where.shots_per_schedule != 1:
        raise InvalidInputError("--shots-per-schedule is for circuits; in NumPy each shot draws its own schedule")
    evolution = Evolution(model.system, protocol, slices=slices)
    config = sampler_config(settings, **run_settings(evolution))
    sampler = Sampler(
        name="one-ancilla",
        description=f"{model.description}, {protocol}, {evolution.slices} slices, in NumPy",
        chain=lambda seed: one_ancilla_chain(evolution, seed=seed),
        shots=lambda: one_ancilla_shots(evolution),
        floor=one_ancilla_floor(evolution),
        most_steps=_MOST_STEPS,
    )
    if where.dry_run:
        session.dry_run(sampler, config)
    session.run(sampler, config, seed)
