"""The entry point of `gibbs-monitor`."""

from monitor_service.cli import record_commands, run_commands, server_commands
from monitor_service.cli.exits import new_app, run_app

app = new_app("Watches the record of quantum Gibbs samplers, and tells each when to stop.")
for command in (
    server_commands.serve,
    record_commands.check,
    record_commands.push,
    run_commands.runs,
    run_commands.status,
    run_commands.watch,
    record_commands.plot,
    run_commands.cancel,
    run_commands.delete,
    run_commands.export,
    run_commands.resend,
    server_commands.backup,
    server_commands.copy_store,
):
    app.command()(command)


def main() -> None:
    run_app(app)
