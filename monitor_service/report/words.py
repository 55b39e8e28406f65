"""A status in phrases: what was found, what was tested, what was not, and what to do next."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from monitor_service.model.config import RunConfig
from monitor_service.model.goals import goal_named, scope_of
from monitor_service.model.verdict import (
    Advice,
    AnyInterval,
    Checkpoint,
    Forecast,
    Reason,
    Verdict,
    WarningCode,
    readings_in,
)

TESTS = {
    "balance": "the record's balance about C",
    "precision": "the estimate's precision, wherever it lies",
    "temperature": "the temperature that the record reads, under the rate that was declared",
    "current": "the heat current, between the starts and against twice the depth",
    "level_energy": "the measured energy, between the starts and against twice the depth",
    "rest": "that each start's heat current has come to rest",
    "energy": "the energy, between the starts",
    "observables": "the observables, between the starts",
    "conservation": "that the starts differ in a quantity which every step conserves",
}
TESTS_OF_ONE_START = TESTS | {"current": "the heat current, against twice the depth"}
OPEN_POINTS = {
    "traps": "whether the sampler is stuck, which takes the energies of two starts to show",
    "temperature": "the temperature",
    "beta": "β itself, which the record cannot check at σ_E = 0",
    "precise_beta": "β to the tolerance, since a state this near its ground state hardly depends on it",
}
_MEANINGS: dict[str, str] = {
    Reason.DEGENERATE: "the record has too little variance to be judged",
    Reason.CANCELLED: "the run was cancelled before the tolerance was met",
    Reason.OFF_TARGET: "the record has settled outside the tolerance",
    Reason.TRAPPED: "the starts have settled apart, so the sampler is stuck at the depths that were run",
    "unreadable": "the store cannot give its record",
    "loading": "its record is being read from the store",
}


class Naming(NamedTuple):
    """What a reading is called in a heading, in a formula and on an axis, and what it is."""

    title: str
    symbol: str
    axis: str
    explanation: str


_NAMINGS = {
    "temperature": Naming(
        "Temperature",
        "β",
        "β that the record reads",
        "The inverse temperature that the record reads. A larger β is colder.",
    ),
    "energy": Naming(
        "Energy",
        "E",
        "Energy",
        "Measured at the end of each shot, or from the ledger: the starting energy plus the recorded heat.",
    ),
    "current": Naming("Heat current", "current", "Σω per step", "The current is the sum of ω in a step."),
}
Tone = Literal["good", "busy", "trouble", "ended"]
_TROUBLES = (Reason.OFF_TARGET, Reason.DEGENERATE, Reason.TRAPPED, Reason.STEADY, "unreadable")


class Banner(NamedTuple):
    """The top of the page, and of the live view in a terminal."""

    state: str
    sentence: str
    tone: Tone


class Gauge(NamedTuple):
    """The one number that the paper's rule compares with a limit."""

    name: str
    symbol: str
    value: float | None
    limit: float

    @property
    def phrase(self) -> str:
        if self.value is None:
            return f"{self.symbol} is undefined"
        return f"{self.symbol} = {number(self.value, '#.3g')} {'≤' if self.value <= self.limit else '>'} {self.limit:g}"


def naming(name: str, status: Verdict) -> Naming:
    """Any reading but the three named ones goes by its own name, and brings its description in the status."""
    description = status.descriptions.get(name)
    return _NAMINGS.get(name) or Naming(name, name, name, f"{name} is {description}." if description else "")


def banner(status: Verdict, config: RunConfig) -> Banner:
    reason = standing_reason(status)
    is_held = config.guards and any(warning.holds_stop for warning in status.warnings)
    tone: Tone = "ended" if status.should_stop else "busy"
    if status.met_goal:
        tone = "good"
    elif reason in _TROUBLES or (tone == "busy" and is_held):
        tone = "trouble"
    return Banner(reason.replace("_", " ").capitalize(), headline(with_scope(status, config)), tone)


def with_scope(status: Verdict, config: RunConfig) -> Verdict:
    """The status with what was tested filled in, which a monitor of release 0.1 does not say."""
    scope: dict[str, Any] = scope_of(goal_named(config.goal), config.rule, config.resolution)
    return status if status.tested else replace(status, **scope)


def gauge(point: Checkpoint | None, config: RunConfig) -> Gauge:
    if config.box_tolerances is not None:
        worst = None
        if point is not None:
            sides = zip(displacement(point, config), point.half_widths, config.box_tolerances, strict=True)
            worst = max((abs(offset) + half_width) / allowed for offset, half_width, allowed in sides)
        return Gauge("Reach of the box", "reach", worst if worst != math.inf else None, 1.0)
    if config.rule == "volume":
        return Gauge("Relative volume", "v", point.relative_volume if point else None, config.tolerance)
    return Gauge("Outer radius", "R_Λ", point.outer_radius if point else None, config.tolerance)


def displacement(point: Checkpoint, config: RunConfig) -> tuple[float, float]:
    return point.mean[0] - config.target_center, point.mean[1]


def standing(status: Verdict, config: RunConfig) -> str:
    """In a few characters: the reading that the run's goal is about, or else the energy, or empty text."""
    goal, readings = goal_named(config.goal), readings_in(status)
    if (apart := _furthest_apart(status)) is not None:
        return apart
    if goal.tests_balance:
        return gauge(status.checkpoint, config).phrase if status.checkpoint else ""
    name = goal.lead.reading if goal.lead.reading in readings else "energy"
    return equation(naming(name, status).symbol, readings[name]) if name in readings else ""


def trapped_readings(status: Verdict) -> dict[str, dict[str, AnyInterval]]:
    """A trapped run's readings by name and start, each start's from the deepest rung that has it. Else nothing."""
    found: dict[str, dict[str, AnyInterval]] = {}
    for rung in status.rungs if status.reason == Reason.TRAPPED else ():
        for each in rung.readings:
            for name, reading in readings_in(each).items():
                found.setdefault(name, {})[each.start] = reading
    return found


def from_each_start(by_start: Mapping[str, AnyInterval]) -> str:
    return ", ".join(f"{interval_phrase(reading)} from {start}" for start, reading in by_start.items())


def _furthest_apart(status: Verdict) -> str | None:
    """A trapped run's lowest and highest start: in the energy, unless only another reading tells them apart."""
    readings = {name: each for name, each in trapped_readings(status).items() if name != "current" and len(each) > 1}
    names = sorted(readings, key=lambda name: (not _are_apart(readings[name]), name != "energy", name == "temperature"))
    if not names:
        return None
    by_start = readings[names[0]]
    lowest, *_, highest = sorted(by_start, key=lambda start: by_start[start].value)
    ends = {start: reading for start, reading in by_start.items() if start in (lowest, highest)}
    return f"{naming(names[0], status).symbol} = {from_each_start(ends)}"


def _are_apart(by_start: Mapping[str, AnyInterval]) -> bool:
    lows = [each.low for each in by_start.values() if each.low is not None]
    highs = [each.high for each in by_start.values() if each.high is not None]
    return max(lows, default=-math.inf) > min(highs, default=math.inf)


def depth_phrase(status: Verdict) -> str:
    """The depth that is enough, or else the deepest so far."""
    if status.sufficient_depth is not None:
        return f"{status.sufficient_depth:,} is enough"
    return f"{status.rungs[-1].depth:,}" if status.rungs else ""


def number(value: float | None, style: str = ".4g") -> str:
    return "undefined" if value is None else format(value, style)


def standing_reason(status: Verdict) -> str:
    """The reason, except that a run which is off target and has not been stopped for it is called off target."""
    is_astray = any(warning.code == WarningCode.OFF_TARGET for warning in status.warnings)
    return Reason.OFF_TARGET if is_astray and status.reason == Reason.COLLECTING else status.reason


def has_one_start(status: Verdict) -> bool:
    return bool(status.rungs) and len(status.rungs[0].readings) == 1


def meaning(status: Verdict) -> str | None:
    """What the reason means, in a clause. None for a reason that this release does not know."""
    reason, goal = standing_reason(status), goal_named(status.goal)
    if reason == Reason.TRAPPED and (conserved := _message(status, WarningCode.CONSERVED)):
        return conserved
    if reason == Reason.CONVERGED:
        if "precise_beta" in status.untested:
            return "the state is near its ground state, and no reading contradicts the temperature asked for"
        if "precision" in status.tested:
            return "the estimate is precise enough; this rule does not compare it with the target"
        if goal.tests_temperature and "beta" in status.untested:
            return "the state is in equilibrium with the sampler's own rate, whose β the record cannot check"
        if goal.tests_temperature:
            return "the temperature is the one asked for, within the tolerance"
        return "the record is balanced about C, within the tolerance"
    if reason == Reason.STEADY:
        if status.met_goal and has_one_start(status):
            return "the sampler has settled, as far as one start can show"
        if status.met_goal:
            return "the sampler has settled, and has forgotten its start"
        return "the sampler has settled, but not in the Gibbs state that was asked for"
    if reason == Reason.BUDGET_EXHAUSTED:
        return f"the budget {f'{_flag(status.budget)} ' if status.budget else ''}ran out before the tolerance was met"
    if reason != Reason.COLLECTING:
        return _MEANINGS.get(reason)
    if status.checkpoint is None and not any(reading.current for rung in status.rungs for reading in rung.readings):
        return "the record is too short to be judged yet"
    if goal.tests_balance and status.checkpoint is not None and status.checkpoint.passed and not status.advised_start:
        return "the tolerance is met, but a guard or consecutive_passes holds the stop back"
    return "the record has not met the tolerance yet"


def answer(status: Verdict) -> str | None:
    """The sentence for a paper, as in "Depth 32 is enough. β = 0.99 ± 0.02, energy −6.28 ± 0.05"."""
    if status.reason not in (Reason.CONVERGED, Reason.STEADY):
        return None
    temperature = None if "beta" in status.untested else status.temperature
    parts = [] if temperature is None else [equation("β", temperature)]
    if status.energy is not None:
        parts.append(f"energy {interval_phrase(status.energy)}")
    starts = [reading.start for reading in status.rungs[0].readings] if status.rungs else []
    if status.energy is not None:
        with_energy = {reading.start for rung in status.rungs for reading in rung.readings if reading.energy}
        starts = [start for start in starts if start in with_energy]
    if len(starts) > 1:
        same = "the same" if parts else "The current is the same"
        parts.append(
            f"{same} from a hot and a cold start" if starts == ["hot", "cold"] else f"{same} from {_listed(starts)}"
        )
    sentences = [] if status.sufficient_depth is None else [f"Depth {status.sufficient_depth:,} is enough."]
    if parts:
        text = ", ".join(parts)
        sentences.append(f"{text if text[0] == 'β' else text[0].upper() + text[1:]}.")
    if sector := _message(status, WarningCode.ONE_SECTOR):
        sentences.append(f"{sector[0].upper()}{sector[1:]}.")
    return " ".join(sentences) or None


def advice_phrase(status: Verdict) -> str:
    if status.advice is None:
        return "neither more shots nor more depth would help"
    depth = "" if status.advised_depth is None else f" a depth of {status.advised_depth:,} steps"
    if status.advice == Advice.DEEPER:
        return f"go deeper, to{depth}" + (", from every start" if status.advised_start else "")
    start = "" if status.advised_start is None else f" from the start {status.advised_start!r}"
    return f"more shots{start}" + (depth and f", at{depth}")


def forecast_phrase(forecast: Forecast) -> str:
    if forecast.low is None:
        return "not heading for the target"
    low, high = (None if end is None else f"{float(f'{end:.2g}'):,.0f}" for end in (forecast.low, forecast.high))
    if high is None:
        return f"at least {low} more {forecast.unit}; no upper bound yet"
    return f"{low} to {high} more {forecast.unit}"


def equation(symbol: str, reading: AnyInterval) -> str:
    """As in "β = 0.99 ± 0.02", or "β > 3.1" for a reading that is only a lower bound."""
    is_bound = reading.high is None and reading.value == reading.low
    return f"{symbol} > {reading.value:.3g}" if is_bound else f"{symbol} = {interval_phrase(reading)}"


def interval_phrase(reading: AnyInterval) -> str:
    """A reading, to the digits that its interval supports.

    >>> from monitor_service import Energy, Temperature
    >>> interval_phrase(Energy(-6.2812, -6.33, -6.235, "ledger")), interval_phrase(Temperature(3.14, 2.5, None))
    ('−6.281 ± 0.049', '3.14 (above 2.5)')
    """
    value, low, high = reading.value, reading.low, reading.high
    if low is None or high is None:
        bound = f"below {high:.3g}" if high is not None else f"above {low:.3g}" if low is not None else "unbounded"
        return f"{value:.3g} ({bound})".replace("-", "−")
    half = max(high - value, value - low)
    if not 1e-9 < half < 1e9:
        return f"{value:.6g} ± {half:.2g}".replace("-", "−")
    digits = max(1 - math.floor(math.log10(half)), 0)
    if half > 2 * min(high - value, value - low):
        return f"{value:z.{digits}f} ({low:z.{digits}f} to {high:z.{digits}f})".replace("-", "−")
    return f"{value:z.{digits}f} ± {half:.{digits}f}".replace("-", "−")


def headline(status: Verdict) -> str:
    state, clause = standing_reason(status).replace("_", " ").capitalize(), meaning(status)
    apart = _furthest_apart(status)
    return " ".join(
        filter(None, [f"{state}: {clause}." if clause else f"{state}.", apart and f"{apart}.", answer(status)])
    )


def record_phrase(status: Verdict) -> str:
    phrase = f"{status.events:,} events"
    if status.acceptance_rate is not None:
        phrase += f" in {status.steps:,} steps ({status.acceptance_rate:.3g} per step)"
    if status.groups is not None:
        phrase += f", from {status.shots:,} shots" + f" in {status.groups:,} groups" * (status.groups != status.shots)
    return phrase


def next_step_phrase(status: Verdict) -> str | None:
    if not status.should_stop:
        return None if status.groups is None else advice_phrase(status)
    if status.reason == Reason.BUDGET_EXHAUSTED:
        budget = _flag(status.budget) if status.budget else "budget"
        return f"start a new run with a larger {budget}, or a looser tolerance"
    if status.reason == Reason.TRAPPED and any("exact" in warning.values for warning in status.warnings):
        return "no depth would help; change the couplings, or give starts within one sector for a verdict about that"
    if status.reason == Reason.TRAPPED:
        return "a far greater depth may yet mix them; add couplings that cross the barrier, or raise the temperature"
    if status.reason == Reason.OFF_TARGET:
        return "check β, σ_E, the rate and the sign of omega; more of this record would not help"
    if status.reason == Reason.STEADY and not status.met_goal:
        own_error = _message(status, WarningCode.OWN_ERROR)
        return own_error or "report what was read, or lower the noise and the coupling; more depth would not help"
    if status.reason in (Reason.CONVERGED, Reason.STEADY):
        use = "sample from here on" if status.sufficient_depth is None else "run your circuits at that depth"
        if "traps" not in status.untested:
            return use
        return f"{use}; to rule a trap out, run an ensemble from two starts with energies (--starts hot,cold)"
    return None


def _message(status: Verdict, code: WarningCode) -> str | None:
    return next((warning.message for warning in status.warnings if warning.code == code), None)


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _listed(names: list[str]) -> str:
    return f"the starts {', '.join(map(repr, names[:-1]))} and {names[-1]!r}"
