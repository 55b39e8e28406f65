"""The report of a status, as rows and tables. Text, HTML, the terminal and the page all show these."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from monitor_service.model.config import RunConfig
from monitor_service.model.goals import NAMED_READINGS, goal_named
from monitor_service.model.verdict import Energy, Histogram, Reason, Verdict, readings_in
from monitor_service.report import words
from monitor_service.report.relaxation import depths_phrase, time_phrase
from monitor_service.report.words import interval_phrase, number

#: A row of headings, and then the rows of cells.
Table = list[tuple[str, ...]]


class Row(NamedTuple):
    """A heading and a phrase. The page adds the explanation, for a newcomer."""

    heading: str
    phrase: str
    explanation: str = ""


def describe(status: Verdict, config: RunConfig) -> list[tuple[str, str]]:
    """A heading and a phrase for each thing that a physicist would ask.

    Args:
        status: A run's status.
        config: The same run's configuration.

    Returns:
        The rows that the commands print.
    """
    clause, sentence = words.meaning(words.with_scope(status, config)), words.answer(status)
    verdict = ("Verdict", f"{status.decision}, {status.reason}" + (f": {clause}" if clause else ""))
    return [verdict, *([("Answer", sentence)] if sentence else []), *_pairs(status, config)]


def as_text(status: Verdict) -> str:
    pairs = _pairs(status, None)
    width = max(len(heading) for heading, _ in pairs)
    return "\n".join([words.headline(status), *(f"  {heading:<{width}}  {phrase}" for heading, phrase in pairs)])


def as_html(status: Verdict) -> str:
    def table(rows: Sequence[tuple[str, ...]]) -> str:
        cells = ("".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row) for row in rows)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>" if rows else ""

    headline = html.escape(words.headline(status))
    return f"<p><strong>{headline}</strong></p>{table(_pairs(status, None))}{table(_depth_table(status))}"


def progress_rows(status: Verdict, config: RunConfig) -> list[Row]:
    """How far the run has come, what it reads, and what is left to do."""
    return [*_reading_rows(status), *_scope_rows(words.with_scope(status, config))]


def checkpoint_rows(status: Verdict, config: RunConfig) -> list[Row]:
    """The paper's estimates at the checkpoint, or under another goal the tolerances."""
    point, confidence = status.checkpoint, f"{100 * (1 - config.alpha):.10g}%"
    uniform = ", time-uniform" * config.time_uniform
    if not goal_named(config.goal).tests_balance:
        return [
            Row("Tolerance", _tolerance_phrase(config), "How close the readings must be for the run to pass."),
            Row(
                "Confidence",
                confidence + uniform,
                "Time-uniform means that it holds however often the record is looked at.",
            ),
        ]
    what = "The latest evaluation of the rule, or the deciding one. A rung is a depth that is judged."
    if point is None:
        return [Row("Checkpoint", "none yet: the windows need more events", what)]
    place = f"at event {point.events:,}" + ("" if point.step is None else f", step {point.step:,}")
    place += f", on the last {point.window:,} events"
    if point.groups is not None:
        place = f"at group {point.groups:,}, on the {point.window:,} events of the rung at depth {point.step:,}"
    radius = number(point.outer_radius) + (f" (tolerance {config.tolerance:g})" if config.rule == "ellipsoid" else "")

    def moment(at: int, target: str) -> str:
        allowed = f", tolerance {config.box_tolerances[at]:g}" if config.box_tolerances else ""
        return f"{point.mean[at]:.6g} ± {point.half_widths[at]:.2g} (target {target}{allowed})"

    rows = [
        Row("Checkpoint", place, what),
        Row(
            "Outer radius R_Λ",
            f"{radius}, at {confidence} confidence{uniform}",
            "The greatest distance that the record allows. It must come within the tolerance.",
        ),
        Row(
            "Distance",
            f"{number(point.distance)} from the target (inner radius {number(point.inner_radius)})",
            "How far the two moments below are from their targets, in units of their spread. The inner radius is the "
            "least that the record allows.",
        ),
        Row(
            "⟨ω⟩",
            moment(0, f"C = {config.target_center:g}"),
            "ω is the energy that a jump gave to the system. At equilibrium it is symmetric about the centre C.",
        ),
        Row("⟨(ω − C)³⟩", moment(1, "0"), "How lopsided ω is about C."),
    ]
    if config.rule == "volume":
        volume = f"{number(point.relative_volume)} (tolerance {config.tolerance:g})"
        rows.append(Row("Relative volume", volume, "The size of the confidence region, beside the record's spread."))
    samples = number(point.mess, ",.0f")
    return [*rows, Row("Effective samples", samples, "How many independent events would give the same precision.")]


def tables(status: Verdict, config: RunConfig) -> Iterator[Table]:
    """The tables that a status has: by depth, by label, and the histogram."""
    tests_balance = goal_named(config.goal).tests_balance
    if (config.starts or not tests_balance) and (table := _depth_table(status)):
        yield table
    if status.rungs and tests_balance:
        yield [("DEPTH", "SHOTS", "EVENTS", "DISTANCE", "INNER", "R_Λ", ""), *_radius_cells(status)]
    if status.label_counts:
        yield list(_label_cells(status, config))
    if status.histogram is not None:
        yield list((_folded_cells if config.has_center else _histogram_cells)(status.histogram))


def _pairs(status: Verdict, config: RunConfig | None) -> list[tuple[str, str]]:
    """The whole report. With no configuration it has, of the checkpoint, only the outer radius."""
    if config is not None:
        rows = progress_rows(status, config) + checkpoint_rows(status, config)
    else:
        radius = status.checkpoint.outer_radius if status.checkpoint and goal_named(status.goal).tests_balance else None
        checkpoint = [] if radius is None else [Row("Outer radius R_Λ", number(radius))]
        rows = [*_reading_rows(status), *checkpoint, *_scope_rows(status)]
    return [*(row[:2] for row in rows), *(("Warning", f"{each.code}: {each.message}") for each in status.warnings)]


def _reading_rows(status: Verdict) -> Iterator[Row]:
    units = "An event is one accepted jump, and a step one attempt. A shot is one short run from a fresh state."
    yield Row("Record", words.record_phrase(status), units)
    if (depth := status.sufficient_depth) is not None:
        yield Row("Sufficient depth", f"{depth:,} steps", "The fewest steps in a shot that passed the tests.")
    # A trapped run's verdict already says that the gap does not close.
    if (relaxation := status.relaxation) is not None and status.reason != Reason.TRAPPED:
        yield Row("Relaxation time", time_phrase(relaxation), "The steps in which the gap falls by the factor e.")
        if depths := depths_phrase(relaxation):
            yield Row("Fitted depths", depths, "The steps that leave this much of the gap. They decide no stop.")
    # A pooled value of a trapped run belongs to none of its starts.
    by_start = words.trapped_readings(status)
    for name, reading in readings_in(status).items():
        naming = words.naming(name, status)
        phrase = words.from_each_start(by_start[name]) if name in by_start else interval_phrase(reading)
        if isinstance(reading, Energy):
            phrase += ", measured" if reading.basis == "measured" else f", from the {reading.basis}"
        elif naming.symbol != naming.title:
            phrase = f"{naming.symbol} = {phrase}" if name in by_start else words.equation(naming.symbol, reading)
        yield Row(naming.title, phrase, naming.explanation)


def _scope_rows(status: Verdict) -> Iterator[Row]:
    """What a stop rests on, what it leaves open, and what to do next."""
    if status.tested and status.reason in (Reason.CONVERGED, Reason.STEADY, Reason.TRAPPED):
        compares_observables = (
            status.observables and status.reason != Reason.TRAPPED and len(status.rungs[0].readings) > 1
        )
        tested = (*status.tested, "observables") if compares_observables else status.tested
        tests = words.TESTS_OF_ONE_START if words.has_one_start(status) else words.TESTS
        yield Row("Tested", "; ".join(tests.get(code, code) for code in tested))
        open_points = [words.OPEN_POINTS.get(code, code) for code in status.untested]
        if "energy" in status.tested and status.reason != Reason.TRAPPED:
            open_points.append("a trap that holds every start alike")
        yield Row("Not tested", "; ".join([*open_points, "anything else about the state"]))
    if (step := words.next_step_phrase(status)) is not None:
        yield Row("Next" if status.should_stop else "Advice", step)
    if status.forecast is not None:
        yield Row("Forecast", words.forecast_phrase(status.forecast), "A range that holds about nine stops in ten.")


def _tolerance_phrase(config: RunConfig) -> str:
    limits = []
    if goal_named(config.goal).tests_temperature:
        limits.append(f"β within {100 * config.temperature_tolerance:.3g}% of {config.beta:g}")
    if len(config.starts) > 1:
        limits.append(f"the starts within {100 * config.memory_tolerance:.3g}% of how far apart they began")
        if config.energy_tolerance is not None:
            limits.append(f"their energies within {config.energy_tolerance:g}")
    elif not goal_named(config.goal).has_target:
        limits.append(f"the current level to within {100 * config.memory_tolerance:.3g}% of its range")
    if config.relaxation_precision is not None:
        limits.append(f"the relaxation time known to ± {100 * config.relaxation_precision:.3g}%")
    limits += [f"{name} known to ± {half_width:g}" for name, half_width in config.observable_precision]
    return "; ".join(limits)


def _depth_table(status: Verdict) -> Table:
    """A row for each depth and start that has a reading."""
    observables = sorted({name for rung in status.rungs for reading in rung.readings for name in reading.observables})
    rows = []
    for rung in status.rungs:
        for start in rung.readings:
            if start.temperature or (start.current and start.events >= start.groups / 2):
                readings = readings_in(start)
                cells = (
                    interval_phrase(readings[name]) if name in readings else "-"
                    for name in (*NAMED_READINGS, *observables)
                )
                rows.append((f"{rung.depth:,}", start.start, f"{start.shots:,}", *cells, "passes" * rung.passed))
    return [("DEPTH", "START", "SHOTS", "β", "ENERGY", "CURRENT", *observables, ""), *rows] if rows else []


def _label_cells(status: Verdict, config: RunConfig) -> Iterable[tuple[str, ...]]:
    readings = {reading.label: reading for reading in status.label_readings}
    yield "LABEL", "EVENTS", *(("β", "CURRENT", "") if readings else ())
    for label, count in enumerate(status.label_counts):
        cells = ["-", "-", ""] if readings else []
        if (reading := readings.get(label)) is not None:
            values = (interval_phrase(each) if each else "-" for each in (reading.temperature, reading.current))
            cells = [*values, "stands out" * reading.stands_out]
        if count or config.labels:
            yield config.labels[label] if config.labels else str(label), f"{count:,}", *cells


def _radius_cells(status: Verdict) -> Iterable[tuple[str, ...]]:
    for rung in status.rungs:
        if rung.outer_radius is not None or rung is status.rungs[-1]:
            counts = (f"{count:,}" for count in (rung.depth, rung.shots, rung.events))
            radii = (number(radius, ".3g") for radius in (rung.distance, rung.inner_radius, rung.outer_radius))
            yield *counts, *radii, "passes" * rung.passed


def _histogram_cells(histogram: Histogram) -> Iterable[tuple[str, ...]]:
    yield "ω", f"EVENTS{_after(histogram)}"
    yield "below", f"{histogram.below:,}"
    for k, count in enumerate(histogram.counts, -(len(histogram.counts) // 2)):
        yield f"{histogram.center + k * histogram.bin_width:.3g}", f"{count:,}"
    yield "above", f"{histogram.above:,}"


def _after(histogram: Histogram) -> str:
    return f" AFTER STEP {histogram.after_step:,}" if histogram.after_step else ""


def _folded_cells(histogram: Histogram) -> Iterable[tuple[str, ...]]:
    """The histogram folded about C, so that the counts that should match stand side by side."""
    middle = len(histogram.counts) // 2
    yield f"|ω − C|{_after(histogram)}", "BELOW C", "ABOVE C"
    yield "0", f"{histogram.counts[middle]:,}", "(one bin)"
    for k in range(1, middle + 1):
        yield f"{k * histogram.bin_width:.3g}", f"{histogram.counts[middle - k]:,}", f"{histogram.counts[middle + k]:,}"
    yield "beyond", f"{histogram.below:,}", f"{histogram.above:,}"
