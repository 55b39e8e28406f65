"""Applying the rule to a saved record, with no server."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from monitor_service.model.config import RunConfig, given_settings
from monitor_service.records.array_tables import Frame
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from monitor_service.rule.base import Rule
from monitor_service.rule.kinds import new_rule
from monitor_service.rule.status import Status


def check_record(
    path: str | Path | Frame,
    config: RunConfig | None = None,
    *,
    final: bool = False,
    detail: bool = False,
    dialect: Dialect | None = None,
    **settings: Any,
) -> Status:
    """Judge a saved record, as `gibbs-monitor check` does.

    Args:
        path: A file or a DataFrame, as `read_record` takes them.
        config: What to judge it by. A record with groups is an ensemble's, whatever the default says.
        final: Evaluate once, at the last event, with no budgets and no allowance for repeated looks.
        detail: Add the histogram and the counts by label.
        dialect: How to read a file that does not speak for itself.
        settings: Fields of `RunConfig`, which override `config`.

    Returns:
        The status that a monitor would give for the same record.
    """
    rule = judge_file(path, given_settings(config, settings), dialect or Dialect(), final=final)
    return rule.with_detail(rule.status) if detail else rule.status


def config_for(record: RecordFile, settings: Mapping[str, Any]) -> RunConfig:
    """A record with groups is an ensemble's."""
    return RunConfig(**({"kind": "ensemble"} if record.has_groups else {}) | dict(settings))


def judge_file(
    path: str | Path | Frame,
    settings: Mapping[str, Any],
    dialect: Dialect,
    *,
    final: bool = False,
    on_batch: Callable[[Rule], None] = lambda _: None,
) -> Rule:
    """The rule, once it has had the whole record."""
    record = RecordFile(path, dialect, settings.get("labels", ()))
    if final:
        # One look needs no allowance for repeated looks.
        settings = {"time_uniform": False} | dict(settings) | {"consecutive_passes": 1}
    rule = new_rule(config_for(record, settings), scheduled=not final)
    for batch in record.batches(rule.config):
        rule.add(batch)
        on_batch(rule)
    if final:
        rule.evaluate()
    return rule
