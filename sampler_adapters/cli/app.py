"""The entry point of `gibbs-sample`."""

from monitor_service.cli import new_app, run_app
from sampler_adapters.cli import simulate

app = new_app("Runs a quantum Gibbs sampler against a monitor, until it is told to stop.")
app.command()(simulate.simulate)


def main() -> None:
    run_app(app)
