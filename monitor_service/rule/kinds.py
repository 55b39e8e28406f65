"""The rule for a run's kind."""

from monitor_service.model.config import RunConfig
from monitor_service.rule.base import Rule
from monitor_service.rule.chain import ChainRule
from monitor_service.rule.ensemble import EnsembleRule


def new_rule(config: RunConfig, *, scheduled: bool = True) -> Rule:
    return (EnsembleRule if config.kind == "ensemble" else ChainRule)(config, scheduled=scheduled)
