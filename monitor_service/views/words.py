"""A status in words, with what its configuration adds."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from monitor_service.rule.base import scope_of
from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Reason, Status
from monitor_service.rule.verdict import (
    Rows,
    answer,
    headline,
    meaning,
    reading_rows,
    scope_rows,
    standing_reason,
)

Tone = Literal["good", "busy", "trouble", "ended"]

_TROUBLES = (Reason.OFF_TARGET, Reason.DEGENERATE, Reason.TRAPPED, Reason.STEADY, "unreadable")


class Verdict(NamedTuple):
    state: str
    sentence: str
    tone: Tone


def verdict(status: Status, config: RunConfig) -> Verdict:
    reason = standing_reason(status)
    is_held = config.guards and any(warning.holds_stop for warning in status.warnings)
    tone: Tone = "ended" if status.should_stop else "busy"
    if status.met_goal:
        tone = "good"
    elif reason in _TROUBLES or (tone == "busy" and is_held):
        tone = "trouble"
    return Verdict(reason.replace("_", " ").capitalize(), headline(_with_scope(status, config)), tone)


def number(value: float | None, style: str = ".4g") -> str:
    return "undefined" if value is None else format(value, style)


def describe(status: Status, config: RunConfig) -> Rows:
    """A heading and a phrase for each thing that a physicist would ask.

    Args:
        status: A run's.
        config: The same run's.

    Returns:
        The rows that the commands print.
    """
    clause, sentence = meaning(_with_scope(status, config)), answer(status)
    return [
        ("Verdict", f"{status.decision}, {status.reason}" + (f": {clause}" if clause else "")),
        *([("Answer", sentence)] if sentence else []),
        *progress_rows(status, config),
        *checkpoint_rows(status, config),
        *(("Warning", f"{warning.code}: {warning.message}") for warning in status.warnings),
    ]


def progress_rows(status: Status, config: RunConfig) -> Rows:
    """How far the run has come, what it reads, and what is left to do."""
    return reading_rows(status) + scope_rows(_with_scope(status, config))


def _with_scope(status: Status, config: RunConfig) -> Status:
    """A monitor of release 0.1 does not say what it tested."""
    scope: dict[str, Any] = scope_of(config, compares_energies=False)
    return status if status.tested else replace(status, **scope)


def checkpoint_rows(status: Status, config: RunConfig) -> Rows:
    point = status.checkpoint
    if config.goal != "balance":
        return _goal_rows(config)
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


def _goal_rows(config: RunConfig) -> Rows:
    limits = []
    if config.goal == "temperature":
        limits.append(f"β within {100 * config.temperature_tolerance:.3g}% of {config.beta:g}")
    if len(config.starts) > 1:
        limits.append(f"the starts within {100 * config.memory_tolerance:.3g}% of how far apart they began")
    confidence = f"{100 * (1 - config.alpha):.10g}%" + ", time-uniform" * config.time_uniform
    return [("Tolerance", "; ".join(limits)), ("Confidence", confidence)]
