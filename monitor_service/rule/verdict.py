"""A status in words: what was found, what was tested, what was not, and what to do next."""

import html
import math

from monitor_service.rule.status import (
    Advice,
    Current,
    Energy,
    Forecast,
    Reason,
    Status,
    Temperature,
    WarningCode,
)

Rows = list[tuple[str, str]]

_TESTS = {
    "balance": "the record's balance about C",
    "precision": "the estimate's precision, wherever it lies",
    "temperature": "the temperature that the record reads, under the rate that was declared",
    "current": "the heat current, between the starts and against twice the depth",
    "rest": "that each start's heat current has come to rest",
    "energy": "the energy, between the starts",
}
_OPEN_POINTS = {
    "traps": "whether the sampler is stuck, which takes the energies of two starts to show",
    "temperature": "the temperature",
    "beta": "β itself, which the record cannot check at σ_E = 0",
}
_MEANINGS: dict[str, str] = {
    Reason.DEGENERATE: "the record has too little variance to be judged",
    Reason.CANCELLED: "the run was cancelled before the tolerance was met",
    Reason.OFF_TARGET: "the record has settled outside the tolerance",
    Reason.TRAPPED: "the starts have settled apart, so the sampler is stuck at the depths that were run",
    "unreadable": "the store cannot give its record",
    "loading": "its record is being read from the store",
}


def standing_reason(status: Status) -> str:
    """The reason, except that a run which is off target and has not been stopped for it is called off target."""
    is_astray = any(warning.code == WarningCode.OFF_TARGET for warning in status.warnings)
    return Reason.OFF_TARGET if is_astray and status.reason == Reason.COLLECTING else status.reason


def meaning(status: Status) -> str | None:
    """Of the reason, in a clause. None for a reason that this release does not know."""
    reason = standing_reason(status)
    if reason == Reason.CONVERGED:
        if "precision" in status.tested:
            return "the estimate is precise enough; this rule does not compare it with the target"
        if status.goal == "temperature" and "beta" in status.untested:
            return "the state is in equilibrium with the sampler's own rate, whose β the record cannot check"
        if status.goal == "temperature":
            return "the temperature is the one asked for, within the tolerance"
        return "the record is balanced about C, within the tolerance"
    if reason == Reason.STEADY:
        if status.goal == "steady":
            return "the sampler has settled, and has forgotten its start"
        return "the sampler has settled, but not in the Gibbs state that was asked for"
    if reason == Reason.BUDGET_EXHAUSTED:
        return f"the budget {f'{_flag(status.budget)} ' if status.budget else ''}ran out before the tolerance was met"
    if reason != Reason.COLLECTING:
        return _MEANINGS.get(reason)
    if status.checkpoint is None and not any(reading.current for rung in status.rungs for reading in rung.readings):
        return "the record is too short to be judged yet"
    if (
        status.goal == "balance"
        and status.checkpoint is not None
        and status.checkpoint.passed
        and not status.advised_start
    ):
        return "the tolerance is met, but a guard or consecutive_passes holds the stop back"
    return "the record has not met the tolerance yet"


def answer(status: Status) -> str | None:
    """The sentence for a paper, as in "Depth 32 is enough. β = 0.99 ± 0.02, energy −6.28 ± 0.05"."""
    if status.reason not in (Reason.CONVERGED, Reason.STEADY):
        return None
    temperature = None if "beta" in status.untested else status.temperature
    parts = [] if temperature is None else [f"β = {interval_phrase(temperature)}"]
    if status.energy is not None:
        parts.append(f"energy {interval_phrase(status.energy)}")
    starts = [reading.start for reading in status.rungs[0].readings] if status.rungs else []
    if len(starts) > 1:
        same = "the same" if parts else "The current is the same"
        parts.append(
            f"{same} from a hot and a cold start" if starts == ["hot", "cold"] else f"{same} from {_listed(starts)}"
        )
    sentences = [] if status.sufficient_depth is None else [f"Depth {status.sufficient_depth:,} is enough."]
    if parts:
        text = ", ".join(parts)
        sentences.append(f"{text if text[0] == 'β' else text[0].upper() + text[1:]}.")
    return " ".join(sentences) or None


def scope_rows(status: Status) -> Rows:
    """What a stop rests on, what it leaves open, and what to do next."""
    rows = []
    if status.tested and status.reason in (Reason.CONVERGED, Reason.STEADY, Reason.TRAPPED):
        rows.append(("Tested", "; ".join(_TESTS.get(code, code) for code in status.tested)))
        open_points = [_OPEN_POINTS.get(code, code) for code in status.untested]
        if "energy" in status.tested and status.reason != Reason.TRAPPED:
            open_points.append("a trap that holds every start alike")
        rows.append(("Not tested", "; ".join([*open_points, "anything else about the state"])))
    if (step := _next_step(status)) is not None:
        rows.append(("Next" if status.should_stop else "Advice", step))
    if status.forecast is not None:
        rows.append(("Forecast", forecast_phrase(status.forecast)))
    return rows


def reading_rows(status: Status) -> Rows:
    rows = [("Record", _record_phrase(status))]
    if status.sufficient_depth is not None:
        rows.append(("Sufficient depth", f"{status.sufficient_depth:,} steps"))
    if status.temperature is not None:
        rows.append(("Temperature", f"β = {interval_phrase(status.temperature)}"))
    if status.energy is not None:
        basis = "measured" if status.energy.basis == "measured" else f"from the {status.energy.basis}"
        rows.append(("Energy", f"{interval_phrase(status.energy)}, {basis}"))
    return rows


def depth_table(status: Status) -> list[tuple[str, ...]]:
    """A heading, and a row for each depth and start that has a reading."""
    rows = [
        (
            f"{rung.depth:,}",
            reading.start,
            f"{reading.shots:,}",
            *(
                interval_phrase(each) if each else "-"
                for each in (reading.temperature, reading.energy, reading.current)
            ),
            "passes" if rung.passed else "",
        )
        for rung in status.rungs
        for reading in rung.readings
        if reading.temperature or (reading.current and reading.events >= reading.groups / 2)
    ]
    return [("DEPTH", "START", "SHOTS", "β", "ENERGY", "CURRENT", ""), *rows] if rows else []


def advice_phrase(status: Status) -> str:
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
        return f"{low} more {forecast.unit} with luck, and too early to tell the most"
    return f"{low} to {high} more {forecast.unit}"


def interval_phrase(reading: Temperature | Energy | Current) -> str:
    """To the digits that the interval supports.

    >>> interval_phrase(Energy(-6.2812, -6.33, -6.235, "ledger")), interval_phrase(Temperature(3.14, 2.5, None))
    ('−6.281 ± 0.049', '3.14 (above 2.5)')
    """
    value = reading.beta if isinstance(reading, Temperature) else reading.value
    low, high = reading.low, reading.high
    if low is None or high is None:
        bound = f"below {high:.3g}" if high is not None else f"above {low:.3g}" if low is not None else "unbounded"
        return f"{value:.3g} ({bound})".replace("-", "−")
    half = max(high - value, value - low)
    if not 1e-9 < half < 1e9:
        return f"{value:.6g} ± {half:.2g}".replace("-", "−")
    digits = max(1 - math.floor(math.log10(half)), 0)
    if half > 2 * min(high - value, value - low):
        return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})".replace("-", "−")
    return f"{value:.{digits}f} ± {half:.{digits}f}".replace("-", "−")


def as_text(status: Status) -> str:
    rows = _rows(status)
    width = max(len(heading) for heading, _ in rows)
    return "\n".join([headline(status), *(f"  {heading:<{width}}  {phrase}" for heading, phrase in rows)])


def as_html(status: Status) -> str:
    def table(rows: list[tuple[str, ...]] | Rows) -> str:
        cells = ("".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row) for row in rows)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>" if rows else ""

    return f"<p><strong>{html.escape(headline(status))}</strong></p>{table(_rows(status))}{table(depth_table(status))}"


def headline(status: Status) -> str:
    state, clause = standing_reason(status).replace("_", " ").capitalize(), meaning(status)
    return " ".join(filter(None, [f"{state}: {clause}." if clause else f"{state}.", answer(status)]))


def _rows(status: Status) -> Rows:
    point, rows = status.checkpoint, reading_rows(status)
    if status.goal == "balance" and point is not None and point.outer_radius is not None:
        rows.append(("Outer radius R_Λ", f"{point.outer_radius:.4g}"))
    return [*rows, *scope_rows(status), *(("Warning", f"{each.code}: {each.message}") for each in status.warnings)]


def _record_phrase(status: Status) -> str:
    phrase = f"{status.events:,} events"
    if status.acceptance_rate is not None:
        phrase += f" in {status.steps:,} steps ({status.acceptance_rate:.3g} per step)"
    if status.groups is not None:
        phrase += f", from {status.shots:,} shots" + f" in {status.groups:,} groups" * (status.groups != status.shots)
    return phrase


def _next_step(status: Status) -> str | None:
    if not status.should_stop:
        return None if status.groups is None else advice_phrase(status)
    if status.reason == Reason.BUDGET_EXHAUSTED:
        budget = _flag(status.budget) if status.budget else "budget"
        return f"start a new run with a larger {budget}, or a looser tolerance"
    if status.reason == Reason.TRAPPED:
        return "add couplings that cross the barrier or change what is conserved, or raise the temperature"
    if status.reason == Reason.OFF_TARGET:
        return "check β, σ_E, the rate and the sign of omega; more of this record would not help"
    if status.reason == Reason.STEADY and status.goal != "steady":
        return "report what was read, or lower the noise and the coupling; more depth would not help"
    if status.reason in (Reason.CONVERGED, Reason.STEADY):
        use = "sample from here on" if status.sufficient_depth is None else "run your circuits at that depth"
        if "traps" not in status.untested:
            return use
        return f"{use}; to rule a trap out, run an ensemble from two starts with energies (--starts hot,cold)"
    return None


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _listed(names: list[str]) -> str:
    return f"the starts {', '.join(map(repr, names[:-1]))} and {names[-1]!r}"
