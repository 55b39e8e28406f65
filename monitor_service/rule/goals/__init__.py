"""From a goal's tests to a verdict. `ending_of` gives the reason for every goal, and `next_step` the advice."""

from typing import NamedTuple

import numpy as np

from monitor_service.model.config import DeclaredObservable, RunConfig
from monitor_service.model.goals import NAMED_READINGS, Goal
from monitor_service.model.verdict import Advice, Forecast, Reason, RunWarning, WarningCode
from monitor_service.rule.forecast import forecast_from
from monitor_service.rule.goals.comparisons import Comparison, Step
from monitor_service.rule.goals.panel import Panel
from monitor_service.rule.readings.margins import greatest
from monitor_service.rule.readings.means import Flags, from_there_on

# The energy one rung up is kept this much sharper than the deepest, so that it passes first.
_SHARPER = 0.7


class Ending(NamedTuple):
    """Why a run should stop, unless a guard holds it back.

    Attributes:
        rung: The place of the rung that decides.
        goal: The goal whose tests gave the reason: the run's own, or the one that it falls back on.
        tested: What the ending rests on, if that is not the goal's own tests.
    """

    reason: Reason
    rung: int
    goal: Goal
    tested: tuple[str, ...] = ()


def may_end(goal: Goal, panel: Panel) -> bool:
    """Every ending needs a lead test that passes, a gap in a conserved quantity, or starts that have each settled.

    Those take a third of a checkpoint's work, and most checkpoints have none of them.
    """
    lead = panel.test(goal.lead)
    if (rung := lead.latest) is None:
        return False
    if lead.passes.any() or panel.conserved_gaps(goal, rung) or panel.has_each_start_settled(rung):
        return True
    return goal.otherwise is not None and panel.has_starts and may_end(goal.otherwise, panel)


def ending_of(goal: Goal, panel: Panel) -> Ending | None:
    """The goal is met at the shallowest rung that passes every test, with no doubt and no failure from there on."""
    lead = panel.test(goal.lead)
    if (rung := lead.latest) is None or not may_end(goal, panel):
        return None
    tests = [lead, *panel.tests((*goal.must_pass, *goal.must_not_fail))]
    if (is_enough := _is_enough(goal, panel)).any() and not any(test.doubt for test in tests):
        return Ending(Reason(goal.reason), int(is_enough.argmax()), goal)
    # With no noise, nothing can close a gap in a conserved quantity, so that need not be seen to last.
    if panel.config.noise_free and panel.conserved_gaps(goal, rung) and panel.has_shown_each_sector(rung):
        return Ending(Reason.TRAPPED, rung, goal, ("conservation",))
    if any(test.is_too_early(rung) for test in tests) and panel.lasting_gap(goal, rung):
        return None
    if gap := panel.gap_at_rest(goal, rung):
        return Ending(Reason.TRAPPED, rung, goal, ("rest", gap if gap in NAMED_READINGS else "observables"))
    if lead.passes[rung] and panel.lasting_gap(goal, rung):
        return Ending(Reason.TRAPPED, rung, goal)
    if goal.otherwise and panel.has_starts and any(test.is_ruled_out(rung) for test in tests):
        return ending_of(goal.otherwise, panel)
    return None


def next_step(goal: Goal, panel: Panel, *, wants_depth: bool = False) -> Step:
    """For a run that has no ending: more shots, a greater depth, or neither."""
    lead, rung = panel.test(goal.lead), panel.deepest
    if panel.config.noise_free and panel.conserved_gaps(goal, rung):
        return Step(Advice.DEEPER)
    if not lead.is_ready:
        return Step(start=panel.neediest_start())
    others = panel.tests((*goal.must_pass, *goal.must_not_fail))
    if any(gap.is_apart(rung) for gap in panel.gaps(goal)) and any(test.is_too_early(rung) for test in others):
        return Step(Advice.DEEPER)
    if (gap := panel.gap_that_seems_at_rest(goal, rung)) is not None:
        return Step(Advice.MORE_SHOTS, *panel.most_blurred(gap))
    if goal.otherwise and panel.has_starts and any(test.is_lost(rung) for test in (lead, *others)):
        is_ruled_out = any(test.is_ruled_out(rung) for test in (lead, *others))
        return next_step(goal.otherwise, panel, wants_depth=lead.is_changing(rung) and not is_ruled_out)
    if not panel.has_starts and any(test.is_ruled_out(rung) for test in others):
        return Step(None, forecast=Forecast("shots", on_course=False))
    step = lead.step(rung)
    if step.is_final:
        return step
    # A gap says by itself whether it needs depth, since one that is there to stay needs shots.
    drifts = [test.doubt for test in panel.tests(goal.must_not_fail) if test.doubt is not None]
    wants_depth = wants_depth or any(doubt.step.advice == Advice.DEEPER for doubt in drifts)
    if wants_depth or any(test.wants_depth(rung) for test in others):
        return Step(Advice.DEEPER, step.start)
    return step if step.advice == Advice.DEEPER else _share_out_shots(goal, panel, step, others)


def warnings_with(goal: Goal, panel: Panel, ending: Ending | None) -> list[RunWarning]:
    """What the tests say of the rung that decides, or else of the deepest that they could judge."""
    lead = panel.test(goal.lead)
    if lead.latest is None:
        return []
    rung = lead.latest if ending is None else ending.rung
    # A leak comes before the gaps that it may explain.
    tests = sorted(panel.tests((*goal.must_pass, *goal.must_not_fail)), key=panel.gaps(goal).__contains__)
    warnings = [warning for test in tests for warning in test.warnings(rung)]
    if ending is None:
        # Until the rest has passed, a doubt is only a sign that the sampler is still relaxing.
        is_all = bool(_is_enough(goal, panel).any())
        doubts = [test.doubt.warning for test in tests if test.doubt and (is_all or test.is_ruled_out(rung))]
        return _one_of_each(warnings + doubts + lead.warnings(rung))
    if ending.reason == Reason.TRAPPED:
        return _one_of_each(_conservation_warnings(panel.config, panel.conserved_gaps(goal, rung)) + warnings)
    if not panel.has_starts and not goal.has_target:
        warnings += lead.warnings(rung)
    warnings += [note for test in panel.tests(ending.goal.noted) for note in test.notes(lead.latest)]
    if ending.goal == goal:
        warnings += [warning for test in tests for warning in test.warnings_at_stop()]
    else:
        warnings += [test.doubt.warning for test in tests if test.doubt]
    return _one_of_each(warnings + _sector_warnings(panel, rung) + _own_error_warnings(panel.config, goal, ending))


def falls_short(goal: Goal, panel: Panel) -> bool:
    """Whether some test shows that the deepest rung is too shallow."""
    tests = [panel.test(goal.lead), *panel.tests((*goal.must_pass, *goal.must_not_fail))]
    return any(test.falls_short() or (test.doubt and test.doubt.step.advice == Advice.DEEPER) for test in tests)


def _is_enough(goal: Goal, panel: Panel) -> Flags:
    """By rung, whether it passes every test that must pass, with no test failing from there on."""
    required = [panel.test(goal.lead), *panel.tests(goal.must_pass)]
    fails = np.any([test.fails for test in (*required, *panel.tests(goal.must_not_fail))], axis=0)
    return np.asarray(np.all([test.passes for test in required], axis=0) & ~from_there_on(fails))


def _one_of_each(warnings: list[RunWarning]) -> list[RunWarning]:
    """The first warning of each code, since a code names one series in the metrics."""
    first: dict[str, RunWarning] = {}
    for warning in warnings:
        first.setdefault(warning.code, warning)
    return list(first.values())


def _conservation_warnings(config: RunConfig, quantities: list[DeclaredObservable]) -> list[RunWarning]:
    if not quantities:
        return []
    names = " and ".join(each.description or repr(each.name) for each in quantities)
    remedies = dict.fromkeys(each.remedy for each in quantities if each.remedy) or ["add a coupling that changes it"]
    message = f"{names} {'is' if len(quantities) == 1 else 'are'} conserved"
    if not config.noise_free:
        return [RunWarning(WarningCode.CONSERVED, "; ".join([f"{message} but for noise", *remedies]))]
    return [RunWarning(WarningCode.CONSERVED, "; ".join([message, *remedies]), values={"exact": 1.0})]


def _sector_warnings(panel: Panel, rung: int) -> list[RunWarning]:
    """For a run that has met a goal although its sampler conserves something."""
    parts = [
        f"{each.description or repr(each.name)} stays at {value.value:.3g}"
        for each in panel.config.observables
        if each.is_conserved and panel.survey is not None and (value := panel.survey[each.name].pooled(rung))
    ]
    if not parts or not panel.config.noise_free:
        return []
    return [
        RunWarning(WarningCode.ONE_SECTOR, f"this verdict is about the starts' own sector, where {' and '.join(parts)}")
    ]


def _own_error_warnings(config: RunConfig, goal: Goal, ending: Ending) -> list[RunWarning]:
    message = config.own_error
    if not message and config.noise_free and ending.goal != goal:
        message = (
            "the sampler has no noise, so its own approximation keeps it warm; make its step or its coupling smaller"
        )
    return [RunWarning(WarningCode.OWN_ERROR, message)] if message else []


def _share_out_shots(goal: Goal, panel: Panel, step: Step, others: list[Comparison]) -> Step:
    """Choose the start and the depth for more shots, and forecast how many it will take."""
    lead, rung = panel.test(goal.lead), panel.deepest
    apart = next((gap for gap in panel.gaps(goal) if gap.is_apart(rung)), None)
    doubt = next((test.doubt for test in others if test.doubt), None)
    if apart is None and doubt is not None and _is_enough(goal, panel).any():
        return doubt.step
    if (lead_need := lead.need(rung)) is None:
        # The paper's rule picks a start and makes a forecast by itself. Once it has passed, the gaps decide.
        unsure = [gap for gap in panel.gaps(goal) if gap.applies]
        gap = apart or min(unsure, key=lambda gap: gap.passes[rung], default=None)
        if gap is None or not lead.passes.any():
            return step
        start, blurred = panel.most_blurred(gap)
        return step._replace(start=start, rung=blurred)
    if apart is not None and lead.passes[rung]:
        # All that is left to show is that the gap stays.
        return Step(Advice.MORE_SHOTS, *panel.most_blurred(apart))
    # A gap that is there to stay never passes, so it must not draw all the shots to one start.
    needs = [] if apart else [need for test in others if (need := test.need(rung)) is not None]
    need = greatest([lead_need, *needs])
    start = int(need.likely.argmax())
    if not np.isfinite(need.likely).all() or panel.is_far_ahead(start):
        start = panel.neediest_start()
    assert panel.survey is not None
    growth = max(float(need.least[start]), 1), max(float(need.most[start]), 1)
    forecast = forecast_from(growth, "shots", int(panel.survey.counts.shots[start, rung]))
    if apart is None and (place := lead.place_for_shots(rung)) is not None:
        return Step(Advice.MORE_SHOTS, *place, forecast=forecast)
    if lead.looks_ahead and apart is None and (shallower := _start_for_shallower_energy(panel)) is not None:
        return Step(Advice.MORE_SHOTS, shallower, rung - 1, forecast=forecast)
    return Step(Advice.MORE_SHOTS, start, forecast=forecast)


def _start_for_shallower_energy(panel: Panel) -> int | None:
    """The start whose measured energy most needs shots that end one rung above the deepest, or None.

    The current is found level at a depth by running twice as deep. Unless some shots end at that depth too, the
    energy could vouch only for the deeper one.
    """
    gap, rung = panel.energy, panel.deepest - 1
    series = gap.series
    if rung < 0 or not (gap.applies and series.is_measured.all()) or gap.passes[rung] or gap.seems_apart(rung):
        return None
    # The pairs that show the current to be level end at both depths.
    if series.counts.is_paired[rung] and not np.isnan(series.means.error[:, rung]).any():
        return panel.neediest_start() if panel.current.passes[rung] else None
    errors = series.means.error[:, rung]
    # Where no shot has ended, it is not a depth that this sampler runs.
    if np.isnan(errors).any():
        return None
    start = int(errors.argmax())
    is_sharp = errors[start] < _SHARPER * series.means.error[:, -1].max()
    return None if is_sharp or panel.is_far_ahead(start) else start
