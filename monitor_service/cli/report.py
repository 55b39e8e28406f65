"""A status and a run as JSON."""

import json
from dataclasses import asdict
from typing import Any

from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo


def status_json(status: Status) -> dict[str, Any]:
    return asdict(status)


def run_json(run: RunInfo) -> dict[str, Any]:
    return status_json(run.status) | {
        "name": run.name,
        "id": run.id,
        "config": run.config.model_dump(),
        "tags": dict(run.tags),
        "created_at": run.created_at.isoformat(),
        "last_event_at": run.last_event_at.isoformat() if run.last_event_at else None,
    }


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))
