"""A status in words."""

from typing import Literal, NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Advice, Forecast, Reason, Status, WarningCode

Rows = list[tuple[str, str]]
Tone = Literal["good", "busy", "trouble", "ended"]

_VERDICTS: dict[str, str] = {
    Reason.COLLECTING: "the record has not met the tolerance yet",
    Reason.DEGENERATE: "the record has too little variance to be judged",
    Reason.CONVERGED: "the record is balanced about C, within the tolerance",
    Reason.BUDGET_EXHAUSTED: "the budget ran out before the tolerance was met",
    Reason.CANCELLED: "the run was cancelled before the tolerance was met",
    Reason.OFF_TARGET: "the record has settled outside the tolerance",
    "unreadable": "the store cannot give its record",
    "loading": "its record is being read from the store",
}


class Verdict(NamedTuple):
    state: str
    sentence: str
    tone: Tone


def verdict(status: Status, config: RunConfig) -> Verdict:
    reason = _standing(status)
    state, meaning = reason.replace("_", " ").capitalize(), _meaning(status, config)
    tone: Tone = "ended" if status.should_stop else "busy"
    if status.converged:
        tone = "good"
    elif reason in (Reason.OFF_TARGET, Reason.DEGENERATE, "unreadable") or (tone == "busy" and _held(status, config)):
        tone = "trouble"
    return Verdict(state, f"{state}: {meaning}." if meaning else f"{state}.", tone)


def _standing(status: Status) -> str:
    """The reason, except that a run which is off target and has not been stopped for it is called off target."""
    astray = status.reason == Reason.COLLECTING and any(
        warning.code == WarningCode.OFF_TARGET for warning in status.warnings
    )
    return Reason.OFF_TARGET if astray else status.reason


def _held(status: Status, config: RunConfig) -> bool:
    return config.guards and any(warning.holds_stop for warning in status.warnings)


def _meaning(status: Status, config: RunConfig) -> str | None:
    reason = _standing(status)
    if status.converged and config.rule == "volume":
        return "the estimate is precise enough; this rule does not compare it with the target"
    if reason == Reason.COLLECTING and status.checkpoint is None:
        return "the record is too short to be judged yet"
    if reason == Reason.COLLECTING and status.checkpoint is not None and status.checkpoint.passed:
        return "the tolerance is met, but a guard or consecutive_passes holds the stop back"
    return _VERDICTS.get(reason)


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
    meaning = _meaning(status, config)
    return [
        ("Verdict", f"{status.decision}, {status.reason}" + (f": {meaning}" if meaning else "")),
        *progress_rows(status, config),
        *checkpoint_rows(status, config),
        *(("Warning", f"{warning.code}: {warning.message}") for warning in status.warnings),
    ]


def progress_rows(status: Status, config: RunConfig) -> Rows:
    """How far the run has come, and how far it has to go."""
    record = f"{status.events:,} events"
    if status.acceptance_rate is not None:
        record += f" in {status.steps:,} steps ({status.acceptance_rate:.3g} per step)"
    if status.groups is not None:
        record += f", from {status.shots:,} shots" + (f" in {status.groups:,} groups" * (status.groups != status.shots))
    rows = [("Record", record)]
    if status.sufficient_depth is not None:
        rows.append(("Sufficient depth", f"{status.sufficient_depth:,} steps"))
    if config.kind == "ensemble" and not status.should_stop:
        rows.append(("Advice", advice_phrase(status)))
    if status.forecast is not None:
        rows.append(("Forecast", forecast_phrase(status.forecast)))
    return rows


def checkpoint_rows(status: Status, config: RunConfig) -> Rows:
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
