"""`gibbs-sample simulate`."""

from typing import Annotated

import typer

from monitor_service.cli import RuleSettings, rule_settings, with_groups
from sampler_adapters.cli.model import Model, model_options
from sampler_adapters.cli.session import Seed, Session, sampler_config
from sampler_adapters.driver import follow_advice
from sampler_adapters.physics import Lindbladian
from sampler_adapters.simulator import simulate_chain, simulate_shots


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
    config = sampler_config(
        settings,
        sigma_e=lindbladian.sigma_e,
        labels=model.system.labels,
        rate=None if "center" in settings else "metropolis",
    )
    sampler = f"{model.description}, σ_E = {lindbladian.sigma_e:g}, δ = {delta:g}"
    with session.connect() as client:
        seed = session.seed(client, seed)
        if config.kind == "ensemble":
            sample = simulate_shots(lindbladian, delta=delta)
            run = session.open_run(client, "simulate", config, sampler, seed)
            status = session.sample(follow_advice(sample, run, seed=seed), run)
        else:
            chain = simulate_chain(lindbladian, delta=delta, seed=seed)
            run = session.open_run(client, "simulate", config, sampler, seed)
            status = session.sample(chain, run)
    time = delta * (status.checkpoint.step or 0) if status.checkpoint else None
    rows = [("Gibbs energy", f"{lindbladian.gibbs_energy:.6g} (exact; the monitor never sees it)")]
    if time is not None:
        rows.insert(0, ("Lindblad time", f"{time:,.6g} at that {'checkpoint' if config.kind == 'chain' else 'depth'}"))
    facts = {"seed": seed, "lindblad_time": time, "gibbs_energy": lindbladian.gibbs_energy}
    session.report(run, f"{sampler}, seed {seed}", facts, rows)
