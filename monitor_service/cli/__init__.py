"""The `gibbs-monitor` command. The names here are what `gibbs-sample` builds on, so that the two behave alike."""

from monitor_service.cli.exits import finish, new_app, print_json, run_app, status_json
from monitor_service.cli.options import Json, option_panel, with_groups
from monitor_service.cli.rule_flags import (
    CHAIN_SETTINGS,
    ConfigFile,
    RuleSettings,
    file_settings,
    rule_options,
    rule_settings,
)
from monitor_service.report.rows import describe
from monitor_service.report.terminal import Progress, print_report, print_rows, say

__all__ = [
    "CHAIN_SETTINGS",
    "ConfigFile",
    "Json",
    "Progress",
    "RuleSettings",
    "describe",
    "file_settings",
    "finish",
    "new_app",
    "option_panel",
    "print_json",
    "print_report",
    "print_rows",
    "rule_options",
    "rule_settings",
    "run_app",
    "say",
    "status_json",
    "with_groups",
]
