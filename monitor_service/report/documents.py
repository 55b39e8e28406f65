"""What the page shows of a run, ready to be sent as JSON."""

from collections.abc import Sequence
from typing import Any

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint, Verdict
from monitor_service.report.charts import charts
from monitor_service.report.drawing import Chart
from monitor_service.report.rows import checkpoint_rows, progress_rows
from monitor_service.report.words import advice_phrase, banner, depth_phrase, standing


def summary_of(status: Verdict, config: RunConfig) -> dict[str, Any]:
    return banner(status, config)._asdict() | {
        "kind": config.kind,
        "events": f"{status.events:,}",
        "gauge": standing(status, config),
        "depth": depth_phrase(status),
        "advice": advice_phrase(status) if config.kind == "ensemble" and not status.should_stop else "",
        "warnings": [(warning.code, warning.message) for warning in status.warnings],
    }


def detail_of(status: Verdict, config: RunConfig, history: Sequence[Checkpoint]) -> dict[str, Any]:
    settings = config.model_dump(exclude_defaults=True, exclude={"labels", "rate_table"})
    if config.starts:
        starts = config.starts
        settings["starts"] = ", ".join(name if energy is None else f"{name} = {energy:.6g}" for name, energy in starts)
    if config.observables:
        settings["observables"] = ", ".join(each.name for each in config.observables)
    if precisions := config.observable_precision:
        settings["observable_precision"] = ", ".join(f"{name} ± {half_width:g}" for name, half_width in precisions)
    if not config.has_center:
        del settings["center"]
    progress, checkpoint = progress_rows(status, config), checkpoint_rows(status, config)
    return {
        "progress": [row[:2] for row in progress],
        "checkpoint": [row[:2] for row in checkpoint],
        "terms": {row.heading: row.explanation for row in progress + checkpoint if row.explanation},
        "settings": [(name, str(value)) for name, value in settings.items()],
        "charts": [_chart(chart) for chart in charts(status, config, history)],
    }


def _chart(chart: Chart) -> dict[str, Any]:
    axes = {"x": chart.x and chart.x._asdict(), "y": chart.y and chart.y._asdict()}
    return chart._asdict() | axes | {"marks": [mark._asdict() for mark in chart.marks]}
