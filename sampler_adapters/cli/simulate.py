"""`gibbs-sample simulate`."""

from typing import Annotated

import typer

from monitor_service.cli import RuleSettings, rule_settings, with_groups
from sampler_adapters.cli.model import Dynamics, Model, model_options
from sampler_adapters.cli.session import Sampler, Seed, Session, sampler_config
from sampler_adapters.simulator import simulate_chain, simulate_shots
from sampler_adapters.simulator.floor import simulator_floor


@with_groups(model=model_options, dynamics=Dynamics, settings=rule_settings, session=Session)
def simulate(
    model: Model,
    dynamics: Dynamics,
    settings: RuleSettings,
    session: Session,
    delta: Annotated[float, typer.Option(help="δ, the Lindblad time of one step.")] = 0.01,
    seed: Seed = None,
) -> None:
    """Simulate the weak-measurement sampler, until the monitor says stop."""
    lindbladian = dynamics.lindbladian(model)
    start = dynamics.start_state(lindbladian)
    # The flags for the rate have made the Lindbladian, which knows what the monitor calls it.
    settings = {name: value for name, value in settings.items() if name not in ("rate", "rate_width")}
    config = sampler_config(settings, **lindbladian.settings)
    sampler = Sampler(
        name="simulate",
        description=f"{dynamics.describe(model, lindbladian)}, δ = {delta:g}",
        chain=lambda seed: simulate_chain(lindbladian, delta=delta, seed=seed, start=start),
        shots=lambda: simulate_shots(lindbladian, delta=delta, start=start),
        floor=simulator_floor(lindbladian, delta=delta),
        delta=delta,
        gibbs_energy=lindbladian.gibbs_energy,
    )
    session.run(sampler, config, seed)
