"""`gibbs-sample simulate`."""

from typing import Annotated, Any

import typer

from monitor_service.cli import RuleSettings, rule_settings, with_groups
from sampler_adapters.cli.model import Dynamics, Model, model_options
from sampler_adapters.cli.sampler import Sampler, Seed, sampler_config
from sampler_adapters.cli.session import Session
from sampler_adapters.simulator import simulate_chain, simulate_shots, simulator_floor, simulator_settings


@with_groups(model=model_options, dynamics=Dynamics, settings=rule_settings, session=Session)
def simulate(
    model: Model,
    dynamics: Dynamics,
    settings: RuleSettings,
    session: Session,
    delta: Annotated[float, typer.Option(help="δ, the Lindblad time of one step.")] = 0.01,
    scheme: Annotated[str, typer.Option(help="aggregate, or direct: the same law, a step at a time.")] = "aggregate",
    register_qubits: Annotated[
        int | None,
        typer.Option(help="A finite frequency register, with its exact error terms. By default omega is continuous."),
    ] = None,
    seed: Seed = None,
) -> None:
    """Simulate the weak-measurement sampler, until the monitor says stop."""
    lindbladian = dynamics.lindbladian(model)
    start = dynamics.start_state(lindbladian)
    # The flags for the rate have made the Lindbladian, which knows what the monitor calls it.
    settings = {name: value for name, value in settings.items() if name not in ("rate", "rate_width")}
    config = sampler_config(settings, **simulator_settings(lindbladian, register_qubits=register_qubits))
    options: dict[str, Any] = {"delta": delta, "start": start, "scheme": scheme, "register_qubits": register_qubits}
    form = "" if register_qubits is None else f", a register of {register_qubits} qubits"
    # The scheme changes what a seed gives, so a run can be resumed only with its own.
    form += "" if scheme == "aggregate" else f", {scheme} scheme"
    sampler = Sampler(
        name="simulate",
        description=f"{dynamics.describe(model, lindbladian)}, δ = {delta:g}{form}",
        chain=lambda seed: simulate_chain(lindbladian, seed=seed, **options),
        shots=lambda: simulate_shots(lindbladian, **options),
        floor=simulator_floor(lindbladian, delta=delta, register_qubits=register_qubits),
        delta=delta,
        gibbs_energy=lindbladian.gibbs_energy,
    )
    session.run(sampler, config, seed)
