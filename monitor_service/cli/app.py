"""The entry point of `gibbs-monitor`."""

from monitor_service.cli import check, plot, push, runs, serve, stores, watch
from monitor_service.cli.exits import new_app, run_app

app = new_app("Watches the record of quantum Gibbs samplers, and tells each when to stop.")
for command in (
    serve.serve,
    check.check,
    push.push,
    runs.runs,
    runs.status,
    watch.watch,
    plot.plot,
    runs.cancel,
    runs.delete,
    runs.export,
    runs.resend,
    stores.backup,
    stores.copy_store,
):
    app.command()(command)


def main() -> None:
    run_app(app)
