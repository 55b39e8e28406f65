"""What the page shows of a run, ready to be sent as JSON."""

from collections.abc import Sequence
from typing import Any

from monitor_service.rule.status import Checkpoint
from monitor_service.rule.verdict import advice_phrase
from monitor_service.run_info import RunInfo
from monitor_service.views.charts import charts
from monitor_service.views.gauge import depth_phrase, standing
from monitor_service.views.marks import Chart
from monitor_service.views.terms import TERMS
from monitor_service.views.words import checkpoint_rows, progress_rows, verdict


def run_summary(run: RunInfo) -> dict[str, Any]:
    status = run.status
    return verdict(status, run.config)._asdict() | {
        "name": run.name,
        "kind": run.config.kind,
        "events": f"{status.events:,}",
        "gauge": standing(status, run.config),
        "depth": depth_phrase(status),
        "advice": advice_phrase(status) if run.config.kind == "ensemble" and not status.should_stop else "",
        "warnings": [(warning.code, warning.message) for warning in status.warnings],
        "last_event_at": run.last_event_at.isoformat() if run.last_event_at else None,
    }


def run_detail(run: RunInfo, history: Sequence[Checkpoint]) -> dict[str, Any]:
    settings = run.config.model_dump(exclude_defaults=True, exclude={"labels", "rate_table"})
    if run.config.starts:
        starts = run.config.starts
        settings["starts"] = ", ".join(name if energy is None else f"{name} = {energy:.6g}" for name, energy in starts)
    progress, checkpoint = progress_rows(run.status, run.config), checkpoint_rows(run.status, run.config)
    return run_summary(run) | {
        "progress": progress,
        "checkpoint": checkpoint,
        "terms": {heading: TERMS[heading] for heading, _ in progress + checkpoint if heading in TERMS},
        "settings": [(name, str(value)) for name, value in settings.items()],
        "tags": sorted(run.tags.items()),
        "charts": [_chart(chart) for chart in charts(run.status, run.config, history)],
    }


def _chart(chart: Chart) -> dict[str, Any]:
    axes = {"x": chart.x and chart.x._asdict(), "y": chart.y and chart.y._asdict()}
    return chart._asdict() | axes | {"marks": [mark._asdict() for mark in chart.marks]}
