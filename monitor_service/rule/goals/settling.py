"""The goals `temperature` and `steady`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from monitor_service.rule.advice import has_had_time
from monitor_service.rule.config import RunConfig
from monitor_service.rule.forecast import forecast_from
from monitor_service.rule.goals.finding import Finding
from monitor_service.rule.goals.need import Need, greatest
from monitor_service.rule.goals.survey import Survey
from monitor_service.rule.goals.temperature_test import TemperatureTest
from monitor_service.rule.guards.target import too_far_warning
from monitor_service.rule.means import any_start, every_start
from monitor_service.rule.status import Advice, Forecast, Reason, RunWarning, WarningCode

_PLENTY_OF_EVENTS = 100_000


def judge_temperature(config: RunConfig, survey: Survey) -> Finding:
    """`converged` at the temperature that was asked for, or else `steady` at another, or `trapped`."""
    temperature, energy, rung = survey.temperature, survey.energy, survey.shown
    assert temperature is not None
    is_at_target = every_start(temperature.passes & ~temperature.not_thermal)
    passed = is_at_target & energy.passes & (not energy.is_void)
    finding = Finding(passed=passed.tolist())
    if rung is None:
        return _collect(finding, survey)
    contradicts = any_start(temperature.fails) | energy.fails
    if (sufficient := first_uncontradicted(passed, contradicts)) is not None:
        return _stop(finding, survey, Reason.CONVERGED, sufficient)
    if (is_at_target[rung] and energy.is_trapped(rung)) or survey.have_settled_apart(rung):
        return _stop(finding, survey, Reason.TRAPPED, rung)
    has_starts = len(config.starts) > 1
    is_elsewhere = temperature.has_settled_outside(rung) or energy.is_void or temperature.not_thermal[:, rung].all()
    if has_starts and is_elsewhere and (settled := _settled(survey, rung)) is not None:
        return _stop(finding, survey, *settled)
    finding.warnings = (*energy.warnings(rung), *_thermal_warnings(temperature, rung))
    finding.warnings += tuple(_silent_starts(config, survey, temperature, rung))
    if survey.shown != survey.deepest or np.isnan(survey.readings.scores.value[:, rung]).any():  # type: ignore[union-attr]
        return _collect(finding, survey)
    if not has_starts:
        return _advise_one_start(config, finding, survey, temperature)
    if survey.seem_settled_apart(rung):
        return _sharpen(finding, survey)
    if temperature.fails[:, rung].any() or energy.is_void or np.isnan(temperature.beta[:, rung]).all():
        return _advise_steady(finding, survey, wants_depth=temperature.is_changing(rung) and not is_elsewhere)
    if (temperature.is_far(rung) and temperature.is_changing(rung)) or energy.wants_depth(rung):
        finding.advice = Advice.DEEPER
        return finding
    return _more_shots(finding, survey, [temperature.need((..., rung)), energy.need(rung)], is_at_target[rung])


def judge_steady(config: RunConfig, survey: Survey) -> Finding:
    """`steady` once the current has settled and the energies agree, or `trapped`."""
    passed = np.logical_or.accumulate(survey.current.passes) & survey.energy.passes
    finding, rung = Finding(passed=passed.tolist()), survey.shown
    if rung is None:
        return _collect(finding, survey)
    if (settled := _settled(survey, rung)) is not None:
        return _stop(finding, survey, *settled)
    finding.warnings = tuple(survey.energy.warnings(rung))
    return _collect(finding, survey) if rung != survey.deepest else _advise_steady(finding, survey)


def first_uncontradicted(passed: NDArray[np.bool_], contradicts: NDArray[np.bool_]) -> int | None:
    """The shallowest rung that passes, with no rung from there on that clearly fails."""
    allowed = passed & ~np.logical_or.accumulate(contradicts[::-1])[::-1]
    return int(allowed.argmax()) if allowed.any() else None


def _settled(survey: Survey, deepest: int) -> tuple[Reason, int] | None:
    """An energy is measured only at depths that were run, so it may pass further down than the current does."""
    is_level = np.logical_or.accumulate(survey.current.passes)
    if (rung := first_uncontradicted(is_level & survey.energy.passes, survey.energy.fails)) is not None:
        return Reason.STEADY, rung
    is_trapped = (is_level[deepest] and survey.energy.is_trapped(deepest)) or survey.have_settled_apart(deepest)
    return (Reason.TRAPPED, deepest) if is_trapped else None


def _stop(finding: Finding, survey: Survey, reason: Reason, rung: int) -> Finding:
    finding.reason, finding.rung = reason, rung
    warnings = survey.energy.warnings(rung)
    if reason == Reason.STEADY and survey.temperature is not None and survey.shown is not None:
        # The state has settled all the same, so here this only says what it has settled in.
        warnings += [replace(each, holds_stop=False) for each in _thermal_warnings(survey.temperature, survey.shown)]
    finding.warnings = tuple(warnings)
    return finding


def _thermal_warnings(temperature: TemperatureTest, rung: int) -> list[RunWarning]:
    """A state that is still relaxing has no one temperature either, which is no news."""
    is_news = temperature.not_thermal[:, rung].all() and not temperature.is_changing(rung)
    return [temperature.thermal_warning((0, rung))] if is_news else []


def _silent_starts(config: RunConfig, survey: Survey, temperature: TemperatureTest, rung: int) -> Iterator[RunWarning]:
    events = survey.readings.events[:, rung]
    is_silent = np.isnan(temperature.beta[:, rung]) & ~temperature.fails[:, rung] & (events >= _PLENTY_OF_EVENTS)
    for start in np.flatnonzero(is_silent)[:1].tolist():
        whose = f" from the start {config.start_names[start]!r}" if config.starts else ""
        yield RunWarning(
            WarningCode.NO_ENERGY_EXCHANGE,
            f"{events[start]:,} events{whose} show no exchange of energy, so they read no temperature; the state may "
            "be frozen, or too cold for the record to tell",
        )


def _collect(finding: Finding, survey: Survey) -> Finding:
    """While some start has too little in the deepest rung to be read."""
    finding.start = survey.neediest_start()
    return finding


def _advise_steady(finding: Finding, survey: Survey, *, wants_depth: bool = False) -> Finding:
    current, energy, rung = survey.current, survey.energy, survey.deepest
    if not current.spread:
        # Nothing shows yet that the record knows of the system, and a greater depth would only cost more.
        if (warning := current.warning()) is not None:
            finding.warnings += (warning,)
        finding.advice = Advice.DEEPER if current.is_too_shallow_to_tell() else Advice.MORE_SHOTS
        finding.advice = None if current.is_hopeless else finding.advice
        return _collect(finding, survey)
    if survey.seem_settled_apart(rung):
        return _sharpen(finding, survey)
    is_level = bool(current.passes.any())
    if wants_depth or (not is_level and current.is_moving(rung)) or energy.wants_depth(rung):
        finding.advice = Advice.DEEPER
        return finding
    _more_shots(finding, survey, [current.need(rung), energy.need(rung)], is_level)
    if not energy.differ[rung] and (start := survey.start_for_shallower_energy()) is not None:
        finding.depth_of, finding.start = rung - 1, start
    return finding


def _advise_one_start(config: RunConfig, finding: Finding, survey: Survey, temperature: TemperatureTest) -> Finding:
    rung, readings = survey.deepest, survey.readings
    has_time = has_had_time(config, int(readings.events[0, rung]), int(readings.shots[0, rung]))
    if has_time and temperature.has_settled_outside(rung):
        finding.warnings += (too_far_warning(config, survey.pooled_temperature(rung)),)
        finding.advice, finding.forecast = None, Forecast("shots", on_course=False)
        return finding
    if temperature.is_far(rung) and (not has_time or temperature.is_changing(rung)):
        finding.advice = Advice.DEEPER
        return finding
    return _more_shots(finding, survey, [temperature.need((..., rung))], others_pass=False)


def _sharpen(finding: Finding, survey: Survey) -> Finding:
    """What is left to show is that a gap stays."""
    finding.depth_of, finding.start = survey.most_blurred()
    return finding


def _more_shots(finding: Finding, survey: Survey, needs: list[Need | None], others_pass: bool) -> Finding:
    rung, energy = survey.deepest, survey.energy
    if others_pass and energy.differ[rung]:
        return _sharpen(finding, survey)
    # A gap that is there to stay never passes, so it must not draw all the shots to one start.
    need = greatest([each for each in (needs[:1] if energy.differ[rung] else needs) if each is not None])
    start = int(need.likely.argmax())
    if not np.isfinite(need.likely).all() or survey.is_far_ahead(start):
        start = survey.neediest_start()
    growth = max(float(need.least[start]), 1), max(float(need.most[start]), 1)
    finding.start, finding.forecast = start, forecast_from(growth, "shots", int(survey.readings.shots[start, rung]))
    return finding
