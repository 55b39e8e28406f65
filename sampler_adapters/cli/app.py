"""The entry point of `gibbs-sample`."""

from monitor_service.cli import new_app, run_app
from sampler_adapters.cli import attach, calibrate, energies, one_ancilla, qiskit, relax, reproduce, simulate

app = new_app("Runs a quantum Gibbs sampler against a monitor, until it is told to stop.")
app.command()(simulate.simulate)
app.command()(one_ancilla.one_ancilla)
app.command()(qiskit.qiskit)
app.command()(attach.attach)
app.command()(relax.relax)
app.command()(calibrate.calibrate)
app.command()(energies.energies)
app.command()(reproduce.reproduce)


def main() -> None:
    run_app(app)
