"""The dashboard of all runs and of the service's health."""

from grafana_foundation_sdk.builders.dashboard import Dashboard, Row

from deploy.grafana import one_run
from deploy.grafana.panels import board, graph, run_table, tile

_JOB = '{job="gibbs-monitor"}'


def _per_run(name: str) -> str:
    """Several replicas may serve one run."""
    return f"max by (run) (gibbs_monitor_{name})"


def _estimate(name: str) -> str:
    """A trapped run has none, since its pooled value belongs to none of its starts."""
    estimate = _per_run(f'{name}{{bound="estimate"}}')
    return f'{estimate} unless on (run) gibbs_monitor_reason{{reason="trapped"}}'


def _rate(name: str, by: str) -> str:
    return f"sum by ({by}) (rate(gibbs_monitor_{name}[$__rate_interval]))"


def _quantiles(name: str) -> dict[str, str]:
    buckets = _rate(f"{name}_duration_seconds_bucket", "le")
    return {f"p{share}": f"histogram_quantile({share / 100}, {buckets})" for share in (50, 99)}


def all_runs() -> Dashboard:
    decision = _per_run("decision")
    event_rates = "max by (run) (rate(gibbs_monitor_events_total[$__rate_interval]))"
    columns = {
        "Reason": "max by (run, reason) (gibbs_monitor_reason)",
        "Stopped": decision,
        "Sufficient depth": _per_run("sufficient_depth_steps"),
        "Advised depth": _per_run("advised_depth_steps"),
        "Relaxation time (fit)": _per_run('relaxation_time_steps{bound="estimate"}'),
        "Time from": _per_run('relaxation_time_steps{bound="low"}'),
        "Time to": _per_run('relaxation_time_steps{bound="high"}'),
        "Depth for 1% (fit)": _per_run('relaxation_depth_steps{bound="estimate", error="0.01"}'),
        "β": _estimate("beta"),
        "Energy": _estimate("energy"),
        "Events": _per_run("events_total"),
        "R_Λ": _per_run("outer_radius"),
        "Tolerance": _per_run("tolerance"),
        "Warnings": _per_run("warnings"),
        "Seconds since an event": f"time() - {_per_run('last_event_timestamp_seconds')}",
    }
    ratio = f"{_per_run('outer_radius')} / {_per_run('tolerance')}"
    furthest = {"{{run}}": f"topk(20, {ratio} and on (run) {decision} == 0)"}
    reasons = {"{{reason}}": "count by (reason) (max by (run, reason) (gibbs_monitor_reason))"}
    calls = {"{{method}} {{code}}": _rate("requests_total", "method, code")}
    refusals = {"{{cause}}": _rate("refusals_total", "cause")}
    failures = {"{{instance}}": _rate("store_errors_total", "instance")}
    held = {"runs": "sum(gibbs_monitor_loaded_runs)", "streams": "sum(gibbs_monitor_open_streams)"}
    memory = {"{{instance}}": f"process_resident_memory_bytes{_JOB}"}
    processor = {"{{instance}}": f"rate(process_cpu_seconds_total{_JOB}[$__rate_interval])"}
    return (
        board("Gibbs monitor: all runs", "gibbs-all-runs")
        .with_row(Row("Runs"))
        .with_panel(tile("Monitors up", {"up": f"sum(up{_JOB})"}))
        .with_panel(tile("Open runs", {"open": f"sum(1 - {decision})"}))
        .with_panel(tile("Stopped runs", {"stopped": f"sum({decision})"}))
        .with_panel(tile("Runs with warnings", {"warned": f"sum({_per_run('warnings')} > bool 0)"}))
        .with_panel(tile("Events per second", {"events": f"sum({event_rates})"}))
        .with_panel(tile("Runs not shown", {"omitted": "max(gibbs_monitor_runs_omitted)"}))
        .with_panel(run_table("Runs", columns, in_words={"Reason": "reason"}, link=one_run.UID))
        .with_panel(graph("R_Λ / tolerance", "The 20 open runs furthest from passing, at 1.", furthest, log=True))
        .with_panel(graph("Event rate", "The 20 busiest runs.", {"{{run}}": f"topk(20, {event_rates})"}, unit="cps"))
        .with_panel(graph("Runs by reason", "A finished run leaves after --metrics-expiry.", reasons))
        .with_row(Row("Service"))
        .with_panel(graph("Calls", "A stream counts once, when it ends.", calls, unit="reqps", width=6))
        .with_panel(graph("Time to answer", "Unary calls.", _quantiles("request"), unit="s", width=6))
        .with_panel(graph("Time to commit", "One batch, synced to disk.", _quantiles("commit"), unit="s", width=6))
        .with_panel(graph("Refusals", "By cause.", refusals, unit="reqps", width=6))
        .with_panel(graph("Store errors", "The log has each cause.", failures, unit="ops", width=6))
        .with_panel(graph("Loaded runs and open streams", "Over all replicas.", held, width=6))
        .with_panel(graph("Memory", "Resident.", memory, unit="bytes", width=6))
        .with_panel(graph("Processor", "As a share of one core.", processor, unit="percentunit", width=6))
    )
