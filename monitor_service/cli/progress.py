"""The outer radius on its way to the tolerance, on stderr."""

import math
import sys
import time

from monitor_service.cli.report import number
from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Status

_GROWTH = 1.3
_LONGEST_SILENCE = 10.0
_BAR_PER_DECADE = 24
_LONGEST_BAR = 40


class Progress:
    """Call it with each status. It prints a line when the record has grown by 30%, and at least every ten seconds."""

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._events = 0
        self._depth = config.base_depth
        self._printed_at = time.monotonic()
        self._warned: set[str] = set()

    def __call__(self, status: Status) -> None:
        grown = status.checkpoint is not None and status.events >= _GROWTH * self._events
        deeper = status.advised_depth != self._depth
        if grown or deeper or status.should_stop or time.monotonic() - self._printed_at >= _LONGEST_SILENCE:
            self._events, self._depth, self._printed_at = status.events, status.advised_depth, time.monotonic()
            print(self._line(status), file=sys.stderr, flush=True)
        for warning in status.warnings:
            if warning.code not in self._warned:
                self._warned.add(warning.code)
                print(f"warning: {warning.code}: {warning.message}", file=sys.stderr, flush=True)

    def _line(self, status: Status) -> str:
        point = status.checkpoint
        if point is None:
            return f"{status.events:>11,} events  too few for a checkpoint"
        place = f"{point.events:>11,} events"
        if point.groups is not None:
            place = f"{status.shots:>11,} shots  depth {point.step:>7,}"
        line = f"{place}  R_Λ = {number(point.outer_radius, '#.3g'):<8}"
        if self._config.rule != "ellipsoid" or not point.outer_radius:
            return line
        # The bar is the way still to go, on a log scale.
        length = math.ceil(_BAR_PER_DECADE * math.log10(point.outer_radius / self._config.tolerance))
        bar = "█" * min(length, _LONGEST_BAR)
        return f"{line} {'≤' if point.passed else '>'} {self._config.tolerance:g}  {bar}".rstrip()
