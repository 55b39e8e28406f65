"""Tells a quantum Gibbs sampler when to stop.

These names are the public API. The modules behind them may move.
"""

from monitor_service.client.aio import AsyncMonitorClient, AsyncRun
from monitor_service.client.credentials import Credentials
from monitor_service.client.monitor import MonitorClient
from monitor_service.client.run import Run
from monitor_service.errors import (
    ConfigMismatchError,
    ContradictionError,
    ForbiddenError,
    GapError,
    InvalidInputError,
    MonitorError,
    StoreError,
    UnauthenticatedError,
    UnavailableError,
    UnknownRunError,
)
from monitor_service.rule.chain import ChainRule
from monitor_service.rule.config import RunConfig
from monitor_service.rule.ensemble import EnsembleRule
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import GroupBatch
from monitor_service.rule.status import (
    Advice,
    Checkpoint,
    Decision,
    Forecast,
    Histogram,
    Reason,
    Rung,
    RunWarning,
    Status,
)
from monitor_service.run_info import RunInfo
from monitor_service.server.embedded import EmbeddedMonitor

__all__ = [
    "Advice",
    "AsyncMonitorClient",
    "AsyncRun",
    "ChainRule",
    "Checkpoint",
    "ConfigMismatchError",
    "ContradictionError",
    "Credentials",
    "Decision",
    "EmbeddedMonitor",
    "EnsembleRule",
    "EventBatch",
    "ForbiddenError",
    "Forecast",
    "GapError",
    "GroupBatch",
    "Histogram",
    "InvalidInputError",
    "MonitorClient",
    "MonitorError",
    "Reason",
    "Run",
    "RunConfig",
    "RunInfo",
    "RunWarning",
    "Rung",
    "Status",
    "StoreError",
    "UnauthenticatedError",
    "UnavailableError",
    "UnknownRunError",
]
