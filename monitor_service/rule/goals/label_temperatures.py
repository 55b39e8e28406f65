"""Does each label read the temperature too? A weak coupling can be far off and hardly show in the total."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.verdict import Advice, RunWarning, WarningCode
from monitor_service.rule.goals.comparisons import AtTarget, Comparison, Doubt, Step
from monitor_service.rule.readings.by_label import FEWEST_EVENTS, LabelScores
from monitor_service.rule.readings.margins import HINT_ERRORS, errors_needed
from monitor_service.rule.readings.means import Flags, Means

# A label is weak if its rate is less than this share of the busiest label's.
_WEAK = 0.1
# In events per shot in a rung's window. Below the first, what a label relaxes has hardly begun to; above the second it
# has had its time.
_BEGUN, _HAD_TIME = 0.5, 2.0
# A label that keeps this share of its score over a doubling of the depth is not recovering.
_KEPT = 0.7
# No trap is called if the weak labels would have one event in a shot's window within this many times the depth.
_PATIENCE = 32
_NAMED_LABELS = 6
_LOW, _TARGET, _HIGH = range(3)


class LabelTemperatures(Comparison):
    """A label that clearly reads outside β(1 ± τ), in a rung whose total does not seem to, is a doubt.

    The doubt stands until a deeper rung shows clearly less than half of that label's score, and the rungs above that
    one fail. The weak labels together count as one more, and all share α.

    Args:
        total: The test of the temperature that all labels read together.
        by_rung: The labels' scores.
        ends_with_time: Whether the doubt also ends once the label has had time to relax, wherever it then reads.
    """

    def __init__(self, total: AtTarget, by_rung: dict[int, LabelScores], *, ends_with_time: bool) -> None:
        self._config, self._counts = total.series.config, total.series.counts
        self.passes, self.fails = (np.full(len(self._counts.windows), flag) for flag in (True, False))
        self._is_stuck, self._unread, self._rates = False, np.zeros(0, bool), np.zeros(1)
        if not by_rung:
            return
        width = max(len(self._config.labels), *(len(each.events) for each in by_rung.values()))
        events = np.array([_padded(each.events, width) for each in by_rung.values()])
        steps = np.array([[each.shots * self._counts.windows[rung].steps] for rung, each in by_rung.items()])
        # A label that is rare only because what it relaxes is cold has shown its true rate from the hot start.
        rates = np.maximum(events.sum(axis=0) / steps.sum(), ((events - 2 * np.sqrt(events)) / steps).max(axis=0))
        is_there = (rates > 0) | (np.arange(width) < len(self._config.labels))
        self._weak = is_there & (rates < _WEAK * rates.max())
        self._rates = np.append(rates, rates[self._weak].sum())
        self._rungs = {rung: _with_weak_row(scores, self._weak) for rung, scores in by_rung.items()}
        self._sides = 4 * (int(is_there.sum()) + 1)
        self._unread = self._weak & (self._rungs[max(by_rung)].events[:-1] < FEWEST_EVENTS)
        off = {rung: self._is_off(rung) for rung in self._rungs if not total.is_far(rung)}
        for row in np.flatnonzero(np.any([*off.values(), np.zeros(width + 1, bool)], axis=0))[::-1].tolist():
            accused = [rung for rung, flags in off.items() if flags[row]]
            if (recovered := self._recovery(row, accused[-1])) is not None:
                self.fails[:recovered] = True
            elif self.doubt is None:
                self._raise_doubt(row, accused, ends_with_time)

    def is_lost(self, rung: int) -> bool:
        return self._is_stuck

    def is_ruled_out(self, rung: int) -> bool:
        return self._is_stuck

    def is_too_early(self, rung: int) -> bool:
        window = self._counts.windows[rung]
        can_go_deeper = 2 * window.depth <= (self._config.max_depth or np.inf)
        return can_go_deeper and bool(1 / _PATIENCE <= self._rates[-1] * window.steps < 1)

    def warnings_at_stop(self) -> list[RunWarning]:
        if not self._unread.any():
            return []
        message = (
            f"too few events have the label {self._listed(self._unread)} to read a temperature, so a slow mode that "
            "only those couplings relax would not show in the record"
        )
        return [RunWarning(WarningCode.LABELS_UNREAD, message)]

    def _is_off(self, rung: int) -> Flags:
        scores, events, _ = self._rungs[rung]
        limit = np.abs(scores.value[:, _LOW] - scores.value[:, _HIGH]) / 2
        value, error, units = scores.at((..., _TARGET))
        margins = errors_needed(self._config, units, error, limit, sides=self._sides)[:, None] * scores.error
        is_off = ((scores.value + margins)[:, _LOW] < 0) | ((scores.value - margins)[:, _HIGH] > 0)
        is_off &= events >= FEWEST_EVENTS
        # A coupling that is not Hermitian is balanced only together with its adjoint, whose score is the opposite.
        for row in np.flatnonzero(is_off[:-1]).tolist():
            cancels = np.abs(value + value[row]) < 3 * np.hypot(error, error[row])
            is_off[row] = not (cancels & (np.abs(value) > HINT_ERRORS * error) & (error < 3 * error[row]))[:-1].any()
        return np.asarray(is_off)

    def _recovery(self, row: int, accused: int) -> int | None:
        """The first deeper rung in which a label's score is clearly less than half of what it was."""
        before = self._rungs[accused].scores.value[row, _TARGET]
        for rung, (scores, events, _) in self._rungs.items():
            value, error, units = scores.at((row, _TARGET))
            margin = error * errors_needed(self._config, units, error, abs(before) / 2)
            if rung > accused and events[row] >= FEWEST_EVENTS and np.sign(before) * value + margin < abs(before) / 2:
                return rung
        return None

    def _raise_doubt(self, row: int, accused: list[int], ends_with_time: bool) -> None:
        deepest = self._counts.deepest
        rate = self._rates[-1 if np.append(self._weak, True)[row] else row]
        per_shot = rate * self._counts.windows[max(self._rungs)].steps
        if ends_with_time and per_shot >= _HAD_TIME:
            return
        sizes = [abs(self._rungs[rung].scores.value[row, _TARGET]) for rung in accused[-2:]]
        self._is_stuck = per_shot >= _HAD_TIME and len(sizes) > 1 and sizes[1] >= _KEPT * sizes[0]
        chosen = self._weak if row == len(self._weak) else np.arange(len(self._weak)) == row
        side = "hotter" if self._rungs[accused[-1]].scores.value[row, _TARGET] < 0 else "colder"
        message = (
            f"at a depth of {self._counts.windows[accused[-1]].depth:,} the events with the label "
            f"{self._listed(chosen)} read clearly {side} than β = {self._config.beta:g}, though the total does not"
        )
        wants_depth = accused[-1] == deepest or (max(self._rungs) == deepest and per_shot < _BEGUN)
        step = Step(Advice.DEEPER) if wants_depth else Step(start=int(self._counts.shots[:, -1].argmin()))
        self.doubt = Doubt(step, RunWarning(WarningCode.LABEL_OFF_TARGET, message))

    def _listed(self, chosen: Flags) -> str:
        declared = self._config.labels
        names = [repr(declared[label]) if declared else str(label) for label in np.flatnonzero(chosen).tolist()]
        more = len(names) - _NAMED_LABELS
        return ", ".join(names[:_NAMED_LABELS]) + f" and {more} more" * (more > 0)


def _padded(part: NDArray[Any], rows: int) -> NDArray[Any]:
    return (
        part if len(part) == rows else np.concatenate([part, np.zeros((rows - len(part), *part.shape[1:]), part.dtype)])
    )


def _with_weak_row(labels: LabelScores, weak: Flags) -> LabelScores:
    """With a row for every label, and a last one for the weak labels together, whose rare events are independent."""
    value, error, events = (_padded(part, len(weak)) for part in (*labels.scores[:2], labels.events))
    value, error = np.vstack([value, value[weak].sum(axis=0)]), np.vstack([error, np.linalg.norm(error[weak], axis=0)])
    units = np.broadcast_to(labels.scores.units[0], value.shape)
    return LabelScores(Means(value, error, units), np.append(events, events[weak].sum()), labels.shots)
