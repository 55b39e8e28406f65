"""From a goal's tests to a verdict. `ending_of` gives the reason for every goal, and `next_step` the advice."""

from typing import NamedTuple

import numpy as np

from monitor_service.model.goals import Goal
from monitor_service.model.verdict import Advice, Reason, RunWarning
from monitor_service.rule.forecast import forecast_from
from monitor_service.rule.goals.comparisons import Comparison, Step
from monitor_service.rule.goals.panel import Panel
from monitor_service.rule.readings.margins import greatest
from monitor_service.rule.readings.means import from_there_on

# The energy one rung up is kept this much sharper than the deepest, so that it passes first.
_SHARPER = 0.7


class Ending(NamedTuple):
    """Why a run should stop, unless a guard holds it back.

    Attributes:
        rung: The place of the rung that decides.
        goal: The goal whose tests gave the reason: the run's own, or the one that it falls back on.
        gap_at_rest: For a trap in which each start has come to rest, the reading in which the starts differ.
    """

    reason: Reason
    rung: int
    goal: Goal
    gap_at_rest: str | None = None


def ending_of(goal: Goal, panel: Panel) -> Ending | None:
    """The goal is met at the shallowest rung that passes every test, with no test failing from there on."""
    lead, required = panel.test(goal.lead), panel.between_starts(goal.must_pass)
    if (rung := lead.latest) is None:
        return None
    tests = [lead, *required, *panel.between_starts(goal.must_not_fail)]
    passes = np.all([test.passes for test in (lead, *required)], axis=0)
    if (is_enough := passes & ~from_there_on(np.any([test.fails for test in tests], axis=0))).any():
        return Ending(Reason(goal.reason), int(is_enough.argmax()), goal)
    gap_at_rest = panel.gap_at_rest(goal, rung)
    if gap_at_rest or (lead.passes[rung] and panel.lasting_gap(goal, rung)):
        return Ending(Reason.TRAPPED, rung, goal, gap_at_rest)
    if goal.otherwise and panel.has_starts and any(test.is_ruled_out(rung) for test in tests):
        return ending_of(goal.otherwise, panel)
    return None


def next_step(goal: Goal, panel: Panel, *, wants_depth: bool = False) -> Step:
    """For a run that has no ending: more shots, a greater depth, or neither."""
    lead, rung = panel.test(goal.lead), panel.deepest
    if not lead.is_ready:
        return Step(start=panel.neediest_start())
    if panel.seems_at_rest_apart(rung):
        return Step(Advice.MORE_SHOTS, *panel.most_blurred(panel.energy))
    others = panel.between_starts(goal.must_pass)
    others += [test for test in panel.between_starts(goal.must_not_fail) if test.fails[rung]]
    if goal.otherwise and panel.has_starts and any(test.is_lost(rung) for test in (lead, *others)):
        is_ruled_out = any(test.is_ruled_out(rung) for test in (lead, *others))
        return next_step(goal.otherwise, panel, wants_depth=lead.is_changing(rung) and not is_ruled_out)
    step = lead.step(rung)
    if step.is_final:
        return step
    if wants_depth or any(test.wants_depth(rung) for test in others):
        return Step(Advice.DEEPER, step.start)
    return step if step.advice == Advice.DEEPER else _share_out_shots(goal, panel, step, others)


def warnings_with(goal: Goal, panel: Panel, ending: Ending | None) -> list[RunWarning]:
    """What the tests say of the rung that decides, or else of the deepest that they could judge."""
    lead = panel.test(goal.lead)
    if lead.latest is None:
        return []
    rung = lead.latest if ending is None else ending.rung
    # A leak comes before the gap that it may explain.
    tests = [*reversed(panel.between_starts(goal.must_pass)), *panel.between_starts(goal.must_not_fail)]
    warnings = [warning for test in tests for warning in test.warnings(rung)]
    if ending is None:
        return warnings + lead.warnings(rung)
    if ending.reason == ending.goal.reason and panel.survey is not None:
        noted = [panel.test(check) for check in ending.goal.noted if check.reading in panel.survey.meters]
        warnings += [note for test in noted for note in test.notes(lead.latest)]
    return warnings


def falls_short(goal: Goal, panel: Panel) -> bool:
    """Whether some test shows that the deepest rung is too shallow."""
    tests = [panel.test(goal.lead), *panel.between_starts((*goal.must_pass, *goal.must_not_fail))]
    return any(test.falls_short() for test in tests)


def _share_out_shots(goal: Goal, panel: Panel, step: Step, others: list[Comparison]) -> Step:
    """Choose the start and the depth for more shots, and forecast how many it will take."""
    lead, rung = panel.test(goal.lead), panel.deepest
    apart = next((gap for gap in panel.gaps(goal) if gap.fails[rung]), None)
    if (lead_need := lead.need(rung)) is None:
        # The paper's rule picks a start and makes a forecast by itself. Once it has passed, the gaps decide.
        gap = apart or next((gap for gap in panel.gaps(goal) if gap.applies), None)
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
    errors = series.means.error[:, rung]
    # Where no shot has ended, it is not a depth that this sampler runs.
    if np.isnan(errors).any():
        return None
    start = int(errors.argmax())
    is_sharp = errors[start] < _SHARPER * series.means.error[:, -1].max()
    return None if is_sharp or panel.is_far_ahead(start) else start
