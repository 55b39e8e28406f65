"""`gibbs-monitor check`."""

from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Json, RuleSettings, rule_settings
from monitor_service.cli.report import describe, print_json, print_rows, status_json
from monitor_service.records.reader import read_record
from monitor_service.rule.chain import ChainRule
from monitor_service.rule.config import RunConfig


@with_groups(settings=rule_settings)
def check(
    file: Annotated[
        Path, typer.Argument(help="CSV with a column omega, and perhaps label and step.", show_default=False)
    ],
    settings: RuleSettings,
    final: Annotated[bool, typer.Option("--final", help="Evaluate once, at the last event.")] = False,
    as_json: Json = False,
) -> None:
    """Apply the rule to a saved record, with no server."""
    config = RunConfig(**settings)
    rule = ChainRule(config, scheduled=not final)
    for batch in read_record(file, config):
        rule.add(batch)
    status = rule.evaluate() if final else rule.status
    if as_json:
        print_json(status_json(status))
    else:
        print_rows(describe(status, config))
    finish(status)
