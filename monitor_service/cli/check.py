"""`gibbs-monitor check`."""

import time
from typing import Annotated

import typer

from monitor_service.checking import judge_file
from monitor_service.cli.exits import finish
from monitor_service.cli.groups import with_groups
from monitor_service.cli.options import Detail, Json, RecordPath, dialect_options
from monitor_service.cli.report import print_json, status_json
from monitor_service.cli.rule_flags import RuleSettings, rule_settings
from monitor_service.records.dialect import Dialect
from monitor_service.report.rows import describe
from monitor_service.report.terminal import Progress, print_report
from monitor_service.rule.base import Rule

# A file that is read sooner than this needs no progress.
_QUIET_SECONDS = 2.0


class _SlowProgress:
    """Shows nothing for a file that is read quickly."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._progress: Progress | None = None

    def __call__(self, rule: Rule) -> None:
        if time.monotonic() - self._began > _QUIET_SECONDS and not rule.status.should_stop:
            self._progress = self._progress or Progress(rule.config)
            self._progress(rule.status)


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
    rule = judge_file(file, settings, dialect, final=final, on_batch=_SlowProgress())
    status = rule.with_detail(rule.status) if detail else rule.status
    if as_json:
        print_json(status_json(status))
    else:
        print_report(describe(status, rule.config), status, rule.config)
    finish(status)
