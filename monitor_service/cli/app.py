"""The entry point of `gibbs-monitor`."""

from monitor_service.cli import check, runs, serve, stores
from monitor_service.cli.exits import new_app, run_app

app = new_app("Watches the record of quantum Gibbs samplers, and tells each when to stop.")
for command in (
    serve.serve,
    check.check,
    runs.runs,
    runs.status,
    runs.cancel,
    runs.delete,
    runs.export,
    stores.backup,
    stores.copy_store,
):
    app.command()(command)


def main() -> None:
    run_app(app)
