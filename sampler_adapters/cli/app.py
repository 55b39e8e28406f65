"""The entry point of `gibbs-sample`."""

import typer

from monitor_service.cli import new_app, run_app
from sampler_adapters.cli import attach, exact_studies, reproduce
from sampler_adapters.cli.command import sampler_command
from sampler_adapters.cli.sweep import sweep_command
from sampler_adapters.samplers.bath import Bath
from sampler_adapters.samplers.paper_circuits import OneAncillaSampler, WeakMeasurement
from sampler_adapters.samplers.published import Farrell, LloydAbanin
from sampler_adapters.samplers.simulator import Simulator

app = new_app("Runs a quantum Gibbs sampler against a monitor, until it is told to stop.")
sweeps = typer.Typer(
    help="Run a sampler over a grid of parameters, in parallel, and give a row for each point.", no_args_is_help=True
)
for kind in (Simulator, OneAncillaSampler, WeakMeasurement, Bath, Farrell, LloydAbanin):
    app.command()(sampler_command(kind))
    sweeps.command()(sweep_command(kind))
app.add_typer(sweeps, name="sweep")
app.command()(attach.attach)
app.command()(exact_studies.relax)
app.command()(exact_studies.calibrate)
app.command()(exact_studies.energies)
app.command()(reproduce.reproduce)


def main() -> None:
    run_app(app)
