"""A status, for people and as JSON."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Histogram, Status
from monitor_service.rule.verdict import Rows, depth_table, interval_phrase
from monitor_service.run_info import RunInfo
from monitor_service.views.text import printable
from monitor_service.views.words import number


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
    rows = [tuple(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_report(rows: Rows, status: Status, config: RunConfig) -> None:
    """The rows, and then the tables that the status has."""
    print_rows(rows)
    if (config.starts or config.goal != "balance") and (table := depth_table(status)):
        print()
        print_rows(table)
    if status.rungs and config.goal == "balance":
        print()
        print_rows([("DEPTH", "SHOTS", "EVENTS", "DISTANCE", "INNER", "R_Λ", ""), *_rung_rows(status)])
    if status.label_counts:
        print()
        print_rows(_label_rows(status, config))
    if status.histogram is not None:
        print()
        print_rows([("|ω − C|", "BELOW C", "ABOVE C"), *_histogram_rows(status.histogram)])


def _label_rows(status: Status, config: RunConfig) -> Iterable[tuple[str, ...]]:
    readings = {reading.label: reading for reading in status.label_readings}
    yield "LABEL", "EVENTS", *(("β", "CURRENT", "") if readings else ())
    for label, count in enumerate(status.label_counts):
        cells = ["-", "-", ""] if readings else []
        if (reading := readings.get(label)) is not None:
            values = (interval_phrase(each) if each else "-" for each in (reading.temperature, reading.current))
            cells = [*values, "stands out" * reading.stands_out]
        if count or config.labels:
            yield config.labels[label] if config.labels else str(label), f"{count:,}", *cells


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
