"""Per-run metrics, read from the runs' latest states at each scrape."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import cast
from urllib.parse import quote

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from monitor_service.limits import MAX_METRIC_RUNS
from monitor_service.model.goals import goal_named
from monitor_service.model.relaxation import Relaxation
from monitor_service.model.verdict import Energy, readings_in, reported_depths
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo
from monitor_service.server.telemetry import PREFIX

# Name: help text, and the labels beside `run`. `docs/reference/metrics.md` has the same list.
_FAMILIES: dict[str, tuple[str, tuple[str, ...]]] = {
    "run_info": ("Always 1; its labels describe the run.", ("rule", "kind")),
    "run_name": ("Always 1; its label is the name, percent-encoded, which is safe within a query.", ("encoded",)),
    "decision": ("1 if the run has been told to stop, 0 while it should continue.", ()),
    "reason": ("Always 1; its label is the reason for the decision.", ("reason",)),
    "warning": ("1 for each warning that stands.", ("code",)),
    "warnings": ("The number of warnings that stand.", ()),
    "events_total": ("Events stored.", ()),
    "steps_total": ("Sampler steps reported.", ()),
    "acceptance_rate": ("Events per sampler step, over the whole run.", ()),
    "last_event_timestamp_seconds": ("When the last new event was received.", ()),
    "tolerance": ("P, which the outer radius (or the relative volume) must reach.", ()),
    "outer_radius": ("R, the greatest distance from the target over the confidence region.", ()),
    "inner_radius": ("The least distance from the target over the confidence region.", ()),
    "distance": ("The distance from the estimate to the target.", ()),
    "relative_volume": ("The statistic of the fixed-volume rule.", ()),
    "mess": ("The multivariate effective sample size.", ()),
    "moment": ("The mean of omega (first) and of (omega - C)^3 (third).", ("moment",)),
    "moment_target": ("A moment's value at equilibrium.", ("moment",)),
    "moment_half_width": ("The half-width of a moment's Bonferroni interval.", ("moment",)),
    "moment_tolerance": ("A moment's tolerance under the box rule.", ("moment",)),
    "condition_number": ("The condition number of a covariance, in standardised coordinates.", ("matrix",)),
    "on_course": ("1 if the run is heading for the target, 0 if it is not.", ()),
    "forecast_remaining": ("The ends of the range of events or shots still needed.", ("bound", "unit")),
    "implied_beta": ("The inverse temperature that an off-target record reads.", ()),
    "groups_total": ("An ensemble's groups.", ()),
    "shots_total": ("An ensemble's shots.", ()),
    "advice": ("Always 1; its label is what an ensemble should do next.", ("advice",)),
    "advised_depth_steps": ("The depth for an ensemble's next shots.", ()),
    "sufficient_depth_steps": ("The shallowest depth that passes.", ()),
    "rung_distance": ("The distance from the target at a depth.", ("depth",)),
    "rung_outer_radius": ("The outer radius at a depth.", ("depth",)),
    "rung_inner_radius": ("The inner radius at a depth.", ("depth",)),
    "goal": ("Always 1; its label is the run's goal.", ("goal",)),
    "advised_start": ("Always 1; its label is the start that needs the next shots.", ("start",)),
    "beta": ("The inverse temperature that the record reads, and the ends of its interval.", ("bound",)),
    "beta_target": ("The inverse temperature that was asked for.", ()),
    "energy": ("The energy, and the ends of its interval.", ("bound", "basis")),
    "heating_per_step": ("The heat that something unrecorded, such as noise, adds in a step.", ()),
    "rung_beta": ("The inverse temperature that a start reads at a depth.", ("depth", "start")),
    "rung_energy": ("A start's energy at a depth.", ("depth", "start")),
    "rung_current": ("A start's heat current at a depth.", ("depth", "start")),
    "observable": ("Any further reading, and the ends of its interval.", ("bound", "name")),
    "rung_observable": ("A start's value of such a reading at a depth.", ("depth", "start", "name")),
    "relaxation_time_steps": ("The fitted relaxation time, and the ends of its interval.", ("bound",)),
    "relaxation_depth_steps": ("The fitted depth that leaves a share of the first gap.", ("bound", "error")),
    "relaxation_no_fit": ("Always 1; its label is why the relaxation has no fit.", ("reason",)),
    "relaxation_slower": ("1 for each observable that relaxes more slowly than the fit.", ("name",)),
}
#: The readings that have families of their own.
READING_FAMILIES = {"temperature": "beta", "energy": "energy", "current": "current"}
_MOMENTS = ("first", "third")
_BOUNDS = ("estimate", "low", "high")

Sample = tuple[str, float | None, *tuple[str, ...]]


class RunCollector(Collector):
    """What is undefined has no series: a NaN or a false 0 would mislead a graph or an alert."""

    def __init__(self, snapshot: Callable[[], list[RunInfo]]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        runs = self._snapshot()
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                PREFIX + name, text, labels=("run", *labels)
            )
            for name, (text, labels) in _FAMILIES.items()
        }
        for run in runs[:MAX_METRIC_RUNS]:
            of_ensemble = chain(_ensemble_samples(run.status), _relaxation_samples(run.status.relaxation))
            for name, value, *labels in chain(_samples(run), of_ensemble, _reading_samples(run)):
                if value is not None:
                    families[name].add_metric([run.name, *labels], value)
        yield from families.values()
        yield GaugeMetricFamily(
            f"{PREFIX}runs_omitted",
            "Runs left out of the per-run metrics by the cap.",
            max(0, len(runs) - MAX_METRIC_RUNS),
        )


def _samples(run: RunInfo) -> Iterator[Sample]:
    config, status, checkpoint = run.config, run.status, run.status.checkpoint
    yield "run_info", 1, config.rule, config.kind
    yield "run_name", 1, quote(run.name, safe="")
    yield "decision", int(status.should_stop)
    yield "reason", 1, str(status.reason)
    yield "warnings", len(status.warnings)
    for warning in status.warnings:
        yield "warning", 1, warning.code
        yield "implied_beta", warning.values.get("implied_beta")
    if (forecast := status.forecast) is not None:
        yield "on_course", int(forecast.on_course)
        yield "forecast_remaining", forecast.low, "low", forecast.unit
        yield "forecast_remaining", forecast.high, "high", forecast.unit
    yield "events_total", status.events
    yield "steps_total", status.steps
    yield "acceptance_rate", status.acceptance_rate
    yield "last_event_timestamp_seconds", run.last_event_at.timestamp() if run.last_event_at else None
    has_tolerance = goal_named(config.goal).tests_balance and not config.box_tolerances
    yield "tolerance", config.tolerance if has_tolerance else None
    for at, moment in enumerate(_MOMENTS):
        yield "moment_target", (config.target_center, 0.0)[at] if config.has_center else None, moment
        yield "moment_tolerance", config.box_tolerances[at] if config.box_tolerances else None, moment
        if checkpoint is not None:
            yield "moment", checkpoint.mean[at], moment
            yield "moment_half_width", checkpoint.half_widths[at], moment
    if checkpoint is not None:
        for name in ("outer_radius", "inner_radius", "distance", "relative_volume", "mess"):
            yield name, getattr(checkpoint, name)
        yield "condition_number", checkpoint.marginal_condition, "marginal"
        yield "condition_number", checkpoint.long_run_condition, "long_run"


def _ensemble_samples(status: Status) -> Iterator[Sample]:
    yield "groups_total", status.groups
    yield "shots_total", status.shots
    yield "advised_depth_steps", status.advised_depth
    yield "sufficient_depth_steps", status.sufficient_depth
    if status.advice is not None:
        yield "advice", 1, str(status.advice)
    for rung in status.rungs:
        for name in ("distance", "outer_radius", "inner_radius"):
            yield f"rung_{name}", getattr(rung, name), str(rung.depth)


def _relaxation_samples(relaxation: Relaxation | None) -> Iterator[Sample]:
    if relaxation is None:
        return
    if relaxation.reason is not None:
        yield "relaxation_no_fit", 1, str(relaxation.reason)
    for name in relaxation.slower:
        yield "relaxation_slower", 1, name
    if (time := relaxation.time) is not None:
        for bound, value in zip(_BOUNDS, (time.value, time.low, time.high), strict=True):
            yield "relaxation_time_steps", value, bound
    for error, depth in reported_depths(relaxation).items():
        for bound, value in zip(_BOUNDS, (depth.value, depth.low, depth.high), strict=True):
            yield "relaxation_depth_steps", value, bound, f"{error:g}"


def _reading_samples(run: RunInfo) -> Iterator[Sample]:
    status = run.status
    yield "goal", 1, run.config.goal
    yield "beta_target", run.config.beta
    if status.advised_start is not None:
        yield "advised_start", 1, status.advised_start
    for warning in status.warnings:
        yield "heating_per_step", warning.values.get("heating_per_step")
    for name, reading in readings_in(status).items():
        family, labels = _family_of(name)
        labels += (reading.basis,) if isinstance(reading, Energy) else ()
        for bound, value in zip(_BOUNDS, (reading.value, reading.low, reading.high), strict=True):
            yield _sample(family, value, bound, *labels)
    for rung in status.rungs:
        for start in rung.readings:
            for name, reading in readings_in(start).items():
                family, labels = _family_of(name)
                yield _sample(f"rung_{family}", reading.value, str(rung.depth), start.start, *labels)


def _sample(family: str, value: float | None, *labels: str) -> Sample:
    return cast("Sample", (family, value, *labels))


def _family_of(reading: str) -> tuple[str, tuple[str, ...]]:
    """The family of a reading's metric, and the reading's label if the family is that of every observable."""
    return (READING_FAMILIES[reading], ()) if reading in READING_FAMILIES else ("observable", (reading,))
