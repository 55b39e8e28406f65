"""Configurations, statuses and runs."""

from collections.abc import Callable
from typing import Any

from monitor_service.model.config import DeclaredStart, RunConfig
from monitor_service.model.goals import DEFAULT_GOAL
from monitor_service.model.verdict import (
    Checkpoint,
    Current,
    Decision,
    Energy,
    Forecast,
    Histogram,
    Interval,
    LabelReading,
    Reading,
    Rung,
    RunWarning,
    Temperature,
)
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.fields import from_message, to_message


def _config(**fields: Any) -> RunConfig:
    return RunConfig(**{name: value for name, value in fields.items() if value not in (None, ())})


def _status(decision: str, goal: str, **fields: Any) -> Status:
    return Status(decision=Decision(decision), goal=goal or DEFAULT_GOAL, **fields)


_TYPES: dict[str, Callable[..., Any]] = {
    "RunConfig": _config,
    "Status": _status,
    "Checkpoint": Checkpoint,
    "Forecast": Forecast,
    "Histogram": Histogram,
    "Rung": Rung,
    "Start": DeclaredStart,
    "Temperature": Temperature,
    "Energy": Energy,
    "Current": Current,
    "Interval": Interval,
    "Reading": Reading,
    "LabelReading": LabelReading,
    "RunWarning": RunWarning,
    "RunInfo": RunInfo,
}


def config_to_wire(config: RunConfig) -> pb.RunConfig:
    return to_message(pb.RunConfig, config)


def config_from_wire(message: pb.RunConfig) -> RunConfig:
    config: RunConfig = from_message(message, _TYPES)
    return config


def status_to_wire(status: Status) -> pb.Status:
    return to_message(pb.Status, status)


def status_from_wire(message: pb.Status) -> Status:
    status: Status = from_message(message, _TYPES)
    return status


def status_to_bytes(status: Status) -> bytes:
    return status_to_wire(status).SerializeToString()


def status_from_bytes(data: bytes) -> Status:
    return status_from_wire(pb.Status.FromString(data))


def checkpoint_to_wire(checkpoint: Checkpoint) -> pb.Checkpoint:
    return to_message(pb.Checkpoint, checkpoint)


def checkpoint_from_wire(message: pb.Checkpoint) -> Checkpoint:
    checkpoint: Checkpoint = from_message(message, _TYPES)
    return checkpoint


def run_to_wire(run: RunInfo) -> pb.RunInfo:
    return to_message(pb.RunInfo, run)


def run_from_wire(message: pb.RunInfo) -> RunInfo:
    run: RunInfo = from_message(message, _TYPES)
    return run
