"""A stuck readout or a test pattern: stretches in which the record repeats itself exactly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.guards import Evidence, Guard
from monitor_service.rule.guards.variance import CLICKS_OR_STUCK
from monitor_service.rule.moments import Moments, Record
from monitor_service.rule.work import Work

_LONGEST_PERIOD = 1024
_PATTERN = 32
# A coarse register repeats itself by chance. A stretch counts when, at the rate at which repeats went on in the 4096
# events before it, its probability is below e^-30. For a continuous record that takes 44 repeats.
_BASELINE = 4096
_SURPRISE = 30.0
# A stretch that has ended holds the stop for as long as such stretches make up this much of the window.
_MATERIAL_SHARE = 0.01


class _Stretch(NamedTuple):
    start: int
    end: int
    period: int


class RepeatGuard(Guard):
    """Probes the record at fixed indices, at most 0.4% of its length apart, and at the checkpoint asked about."""

    def __init__(self, record: Record, windows: Callable[[], tuple[Moments, Moments]]) -> None:
        """`windows` gives the latest checkpoint's two: that of the mean, and that of Λ."""
        self._windows = windows
        self._record = record
        self._stretches: list[_Stretch] = []
        self._next_probe = 2 * _PATTERN

    def preparing(self, evidence: Evidence) -> Work[None]:
        while self._next_probe <= evidence.events:
            self._stretches = self._probe(self._next_probe)
            self._next_probe += max(2 * _PATTERN, self._next_probe // 256)
            yield

    def warning(self, evidence: Evidence) -> RunWarning | None:
        end = evidence.events
        if not (stretches := self._probe(end)):
            return None
        start = min(window.start for window in self._windows())
        if not (stretches := [stretch for stretch in stretches if stretch.end > start]):
            return None
        if stretches[-1].end == end:
            worst = stretches[-1]
        elif sum(s.end - max(s.start, start) for s in stretches) >= _MATERIAL_SHARE * (end - start):
            worst = max(stretches, key=lambda stretch: stretch.end - stretch.start)
        else:
            return None
        where = f"from index {worst.start} to {worst.end - 1}"
        if worst.period == 1:
            remedy = CLICKS_OR_STUCK if (worst.start, worst.end) == (0, end) else "check the readout"
            return RunWarning(WarningCode.STUCK_READOUT, f"omega has one value {where}; {remedy}", holds_stop=True)
        return RunWarning(
            WarningCode.SHORT_CYCLE,
            f"omega repeats a cycle of {worst.period} values {where}; check for a test pattern or a reused seed",
            holds_stop=True,
        )

    def _probe(self, end: int) -> list[_Stretch]:
        """The known stretches, with what the record up to `end` adds."""
        stretches = self._stretches
        if stretches:
            last = stretches[-1]
            last = last._replace(end=self._reach_forward(last.end, end, last.period))
            stretches = [*stretches[:-1], last]
            if last.end == end:
                return stretches
        period = self._period(end)
        if period is None:
            return stretches
        found = _Stretch(self._reach_back(end, period), end, period)
        if (found.end - found.start - period) * self._surprise_per_repeat(found, stretches) < _SURPRISE:
            return stretches
        return [*(stretch for stretch in stretches if stretch.start < found.start), found]

    def _period(self, end: int) -> int | None:
        """The least lag at which the last few events came before."""
        recent = self._record.floats(max(0, end - _PATTERN - _LONGEST_PERIOD), end).tobytes()
        pattern = recent[-8 * _PATTERN :]
        at = recent.rfind(pattern, 0, len(recent) - 8)
        while at > 0 and at % 8:
            at = recent.rfind(pattern, 0, at + len(pattern) - 1)
        return None if at < 0 else (len(recent) - at) // 8 - _PATTERN

    def _repeats(self, start: int, end: int, period: int) -> np.typing.NDArray[np.bool_]:
        values = self._record.column(start - period, end)
        repeats: np.typing.NDArray[np.bool_] = values[period:] == values[:-period]
        return repeats

    def _reach_forward(self, start: int, end: int, period: int) -> int:
        for low in range(start, end, _BASELINE):
            repeats = self._repeats(low, min(low + _BASELINE, end), period)
            if not repeats.all():
                return low + int(repeats.argmin())
        return end

    def _reach_back(self, end: int, period: int) -> int:
        for high in range(end, period, -_BASELINE):
            repeats = self._repeats(max(period, high - _BASELINE), high, period)
            if not repeats.all():
                return high - int(repeats[::-1].argmin()) - period
        return 0

    def _surprise_per_repeat(self, found: _Stretch, known: list[_Stretch]) -> float:
        """-ln P(a repeat follows a repeat), before the stretch and outside those already known."""
        low = max(found.period, found.start - _BASELINE)
        repeats = self._repeats(low, max(low, found.start), found.period)
        for stretch in known:
            repeats[max(stretch.start - low, 0) : max(stretch.end - low, 0)] = False
        return -math.log((np.count_nonzero(repeats[1:] & repeats[:-1]) + 1) / (np.count_nonzero(repeats) + 2))
