"""`gibbs-monitor check`."""

from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Detail, Json, RuleSettings, rule_settings
from monitor_service.cli.report import describe, print_json, print_report, status_json
from monitor_service.records.reader import RecordFile
from monitor_service.rule.config import RunConfig
from monitor_service.rule.kinds import new_rule


@with_groups(settings=rule_settings)
def check(
    file: Annotated[
        Path, typer.Argument(help="CSV with a column omega, and perhaps label, step and group.", show_default=False)
    ],
    settings: RuleSettings,
    final: Annotated[bool, typer.Option("--final", help="Evaluate once, at the last event.")] = False,
    detail: Detail = False,
    as_json: Json = False,
) -> None:
    """Apply the rule to a saved record, with no server."""
    record = RecordFile(file)
    if record.has_groups:
        settings = {"kind": "ensemble"} | settings
    if final:
        # One look needs no allowance for repeated looks.
        settings = {"time_uniform": False} | settings | {"consecutive_passes": 1}
    config = RunConfig(**settings)
    rule = new_rule(config, scheduled=not final)
    for batch in record.batches(config):
        rule.add(batch)
    status = rule.evaluate() if final else rule.status
    if detail:
        status = rule.with_detail(status)
    if as_json:
        print_json(status_json(status))
    else:
        print_report(describe(status, config), status, config)
    finish(status)
