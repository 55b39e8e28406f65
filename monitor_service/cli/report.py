"""A status, for people and as JSON."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Advice, Forecast, Histogram, Reason, Status
from monitor_service.run_info import RunInfo

Rows = list[tuple[str, str]]

_VERDICTS: dict[str, str] = {
    Reason.COLLECTING: "the record has not met the tolerance yet",
    Reason.DEGENERATE: "the record has too little variance to be judged",
    Reason.CONVERGED: "the record is balanced about C, within the tolerance",
    Reason.BUDGET_EXHAUSTED: "the budget ran out before the tolerance was met",
    Reason.CANCELLED: "the run was cancelled before the tolerance was met",
    Reason.OFF_TARGET: "the record has settled outside the tolerance",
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


def print_report(rows: Rows, status: Status, config: RunConfig) -> None:
    """The rows, and then the tables that the status has."""
    print_rows(rows)
    if status.rungs:
        print()
        print_rows([("DEPTH", "SHOTS", "EVENTS", "DISTANCE", "INNER", "R_Λ", ""), *_rung_rows(status)])
    if status.label_counts:
        print()
        names = config.labels or range(len(status.label_counts))
        counts = zip(names, status.label_counts, strict=True)
        print_rows([("LABEL", "EVENTS"), *((str(name), f"{n:,}") for name, n in counts if n or config.labels)])
    if status.histogram is not None:
        print()
        print_rows([("|ω − C|", "BELOW C", "ABOVE C"), *_histogram_rows(status.histogram)])


def _rung_rows(status: Status) -> Iterable[tuple[str, ...]]:
    for rung in status.rungs:
        if rung.outer_radius is not None or rung is status.rungs[-1]:
            counts = (f"{count:,}" for count in (rung.depth, rung.shots, rung.events))
            radii = (number(radius, ".3g") for radius in (rung.distance, rung.inner_radius, rung.outer_radius))
            yield *counts, *radii, "passes" if rung.passed else ""


def _histogram_rows(histogram: Histogram) -> Iterable[tuple[str, ...]]:
    """Folded about C, so that the counts that should match stand side by side."""
    middle = len(histogram.counts) // 2
    yield "0", f"{histogram.counts[middle]:,}", "(one bin)"
    for k in range(1, middle + 1):
        yield f"{k * histogram.bin_width:.3g}", f"{histogram.counts[middle - k]:,}", f"{histogram.counts[middle + k]:,}"
    yield "beyond", f"{histogram.below:,}", f"{histogram.above:,}"


def advice_phrase(status: Status) -> str:
    if status.advice is None:
        return "neither more shots nor more depth would help"
    depth = "" if status.advised_depth is None else f" a depth of {status.advised_depth:,} steps"
    return f"go deeper, to{depth}" if status.advice == Advice.DEEPER else "more shots" + (depth and f", at{depth}")


def forecast_phrase(forecast: Forecast) -> str:
    if forecast.low is None:
        return "not heading for the target"
    low, high = (None if end is None else f"{float(f'{end:.2g}'):,.0f}" for end in (forecast.low, forecast.high))
    if high is None:
        return f"at least {low} more {forecast.unit}, and it may not pass at all"
    return f"{low} to {high} more {forecast.unit}"


def number(value: float | None, style: str = ".4g") -> str:
    return "undefined" if value is None else format(value, style)


def describe(status: Status, config: RunConfig) -> Rows:
    """A heading and a phrase for each thing that a physicist would ask."""
    meaning = _VERDICTS.get(status.reason)
    if status.converged and config.rule == "volume":
        meaning = "the estimate is precise enough; this rule does not compare it with the target"
    elif status.reason == Reason.COLLECTING and status.checkpoint is not None and status.checkpoint.passed:
        meaning = "the tolerance is met, but a guard or consecutive_passes holds the stop back"
    rows = [("Verdict", f"{status.decision}, {status.reason}" + (f": {meaning}" if meaning else ""))]
    record = f"{status.events:,} events"
    if status.acceptance_rate is not None:
        record += f" in {status.steps:,} steps ({status.acceptance_rate:.3g} per step)"
    if status.groups is not None:
        record += f", from {status.shots:,} shots" + (f" in {status.groups:,} groups" * (status.groups != status.shots))
    rows.append(("Record", record))
    if status.sufficient_depth is not None:
        rows.append(("Sufficient depth", f"{status.sufficient_depth:,} steps"))
    if config.kind == "ensemble" and not status.should_stop:
        rows.append(("Advice", advice_phrase(status)))
    if status.forecast is not None:
        rows.append(("Forecast", forecast_phrase(status.forecast)))
    return rows + _checkpoint_rows(status, config) + [("Warning", f"{w.code}: {w.message}") for w in status.warnings]


def _checkpoint_rows(status: Status, config: RunConfig) -> Rows:
    point = status.checkpoint
    if point is None:
        return [("Checkpoint", "none yet: the windows need more events")]
    place = f"at event {point.events:,}" + ("" if point.step is None else f", step {point.step:,}")
    place += f", on the last {point.window:,} events"
    if point.groups is not None:
        place = f"at group {point.groups:,}, on the {point.window:,} events of the rung at depth {point.step:,}"
    radius = number(point.outer_radius) + (f" (tolerance {config.tolerance:g})" if config.rule == "ellipsoid" else "")
    rows = [
        ("Checkpoint", place),
        (
            "Outer radius R_Λ",
            f"{radius}, at {100 * (1 - config.alpha):.10g}% confidence" + (", time-uniform" * config.time_uniform),
        ),
        ("Distance", f"{number(point.distance)} from the target (inner radius {number(point.inner_radius)})"),
    ]
    for at, (name, target) in enumerate((("⟨ω⟩", f"C = {config.target_center:g}"), ("⟨(ω − C)³⟩", "0"))):
        allowed = f", tolerance {config.box_tolerances[at]:g}" if config.box_tolerances else ""
        rows.append((name, f"{point.mean[at]:.6g} ± {point.half_widths[at]:.2g} (target {target}{allowed})"))
    if config.rule == "volume":
        rows.append(("Relative volume", f"{number(point.relative_volume)} (tolerance {config.tolerance:g})"))
    return [*rows, ("Effective samples", number(point.mess, ",.0f"))]
