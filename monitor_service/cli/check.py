"""`gibbs-monitor check`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Detail, Json, RecordPath, RuleSettings, dialect_options, rule_settings
from monitor_service.cli.progress import Progress
from monitor_service.cli.report import print_json, print_report, status_json
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from monitor_service.rule.base import Rule
from monitor_service.rule.config import RunConfig
from monitor_service.rule.kinds import new_rule
from monitor_service.views.words import describe

# A file that is read sooner than this needs no progress.
_QUIET_SECONDS = 2.0


def config_for(record: RecordFile, settings: RuleSettings) -> RunConfig:
    """A record with groups is an ensemble's."""
    return RunConfig(**({"kind": "ensemble"} if record.has_groups else {}) | settings)


def judge_file(path: Path, settings: RuleSettings, dialect: Dialect, *, final: bool = False) -> Rule:
    """The rule, once it has had the whole record."""
    record = RecordFile(path, dialect, settings.get("labels", ()))
    if final:
        # One look needs no allowance for repeated looks.
        settings = {"time_uniform": False} | settings | {"consecutive_passes": 1}
    config = config_for(record, settings)
    rule, progress, began = new_rule(config, scheduled=not final), Progress(config), time.monotonic()
    for batch in record.batches(config):
        rule.add(batch)
        if time.monotonic() - began > _QUIET_SECONDS and not rule.status.should_stop:
            progress(rule.status)
    if final:
        rule.evaluate()
    return rule


@with_groups(settings=rule_settings, dialect=dialect_options)
def check(
    file: RecordPath,
    settings: RuleSettings,
    dialect: Dialect,
    final: Annotated[bool, typer.Option("--final", help="Evaluate once, at the last event.")] = False,
    detail: Detail = False,
    as_json: Json = False,
) -> None:
    """Apply the rule to a saved record, with no server."""
    rule = judge_file(file, settings, dialect, final=final)
    status = rule.with_detail(rule.status) if detail else rule.status
    if as_json:
        print_json(status_json(status))
    else:
        print_report(describe(status, rule.config), status, rule.config)
    finish(status)
