"""`gibbs-sample simulate`."""

from typing import Annotated

import typer

from monitor_service.cli import RuleSettings, rule_settings, with_groups
from sampler_adapters.cli.model import Model, model_options
from sampler_adapters.cli.session import Sampler, Seed, Session, sampler_config
from sampler_adapters.physics import Lindbladian
from sampler_adapters.simulator import simulate_chain, simulate_shots
from sampler_adapters.simulator.floor import simulator_floor


@with_groups(model=model_options, settings=rule_settings, session=Session)
def simulate(
    model: Model,
    settings: RuleSettings,
    session: Session,
    delta: Annotated[float, typer.Option(help="δ, the Lindblad time of one step.")] = 0.01,
    seed: Seed = None,
) -> None:
    """Simulate the weak-measurement sampler, until the monitor says stop. σ_E is 1 unless --sigma-e is given."""
    lindbladian = Lindbladian(model.system, beta=model.beta, sigma_e=settings.get("sigma_e", 1.0))
    config = sampler_config(settings, sigma_e=lindbladian.sigma_e, labels=model.system.labels, rate="metropolis")
    sampler = Sampler(
        name="simulate",
        description=f"{model.description}, σ_E = {lindbladian.sigma_e:g}, δ = {delta:g}",
        chain=lambda seed: simulate_chain(lindbladian, delta=delta, seed=seed),
        shots=lambda: simulate_shots(lindbladian, delta=delta),
        floor=simulator_floor(lindbladian, delta=delta),
        delta=delta,
        gibbs_energy=lindbladian.gibbs_energy,
    )
    session.run(sampler, config, seed)
