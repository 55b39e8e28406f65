"""A status, for people and as JSON."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Reason, Status
from monitor_service.run_info import RunInfo

Rows = list[tuple[str, str]]

_VERDICTS: dict[str, str] = {
    Reason.COLLECTING: "the record has not met the tolerance yet",
    Reason.DEGENERATE: "the record has too little variance to be judged",
    Reason.CONVERGED: "the record is balanced about C, within the tolerance",
    Reason.BUDGET_EXHAUSTED: "the budget ran out before the tolerance was met",
    Reason.CANCELLED: "the run was cancelled before the tolerance was met",
}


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


def print_rows(rows: Iterable[tuple[str, ...]]) -> None:
    """Columns of plain text. Nothing in a cell is taken for markup."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def number(value: float | None, style: str = ".4g") -> str:
    return "undefined" if value is None else format(value, style)


def describe(status: Status, config: RunConfig) -> Rows:
    """A heading and a phrase for each thing that a physicist would ask."""
    meaning = _VERDICTS.get(status.reason)
    if status.converged and config.rule == "volume":
        meaning = "the estimate is precise enough; this rule does not compare it with the target"
    elif status.reason == Reason.COLLECTING and status.checkpoint is not None and status.checkpoint.passed:
        meaning = "the tolerance is met, but the stop is held back"
    rows = [("Verdict", f"{status.decision}, {status.reason}" + (f": {meaning}" if meaning else ""))]
    record = f"{status.events:,} events"
    if status.acceptance_rate is not None:
        record += f" in {status.steps:,} steps ({status.acceptance_rate:.3g} per step)"
    rows.append(("Record", record))
    return rows + _checkpoint_rows(status, config) + [("Warning", f"{w.code}: {w.message}") for w in status.warnings]


def _checkpoint_rows(status: Status, config: RunConfig) -> Rows:
    point = status.checkpoint
    if point is None:
        return [("Checkpoint", "none yet: the windows need more events")]
    place = f"at event {point.events:,}" + ("" if point.step is None else f", step {point.step:,}")
    radius = number(point.outer_radius) + (f" (tolerance {config.tolerance:g})" if config.rule == "ellipsoid" else "")
    rows = [
        ("Checkpoint", f"{place}, on the last {point.window:,} events"),
        ("Outer radius R_Λ", f"{radius}, at {100 * (1 - config.alpha):.10g}% confidence"),
        ("Distance", f"{number(point.distance)} from the target (inner radius {number(point.inner_radius)})"),
    ]
    for at, (name, target) in enumerate((("⟨ω⟩", f"C = {config.target_center:g}"), ("⟨(ω − C)³⟩", "0"))):
        allowed = f", tolerance {config.box_tolerances[at]:g}" if config.box_tolerances else ""
        rows.append((name, f"{point.mean[at]:.6g} ± {point.half_widths[at]:.2g} (target {target}{allowed})"))
    if config.rule == "volume":
        rows.append(("Relative volume", f"{number(point.relative_volume)} (tolerance {config.tolerance:g})"))
    return [*rows, ("Effective samples", number(point.mess, ",.0f"))]
