"""The entry point of `gibbs-sample`."""

from monitor_service.cli import new_app, run_app
from sampler_adapters.cli import attach, one_ancilla, qiskit, simulate

app = new_app("Runs a quantum Gibbs sampler against a monitor, until it is told to stop.")
app.command()(simulate.simulate)
app.command()(one_ancilla.one_ancilla)
app.command()(qiskit.qiskit)
app.command()(attach.attach)


def main() -> None:
    run_app(app)
