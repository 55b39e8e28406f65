"""The one number that a run's rule compares with a limit."""

import math
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Checkpoint, Status
from monitor_service.rule.verdict import interval_phrase
from monitor_service.views.words import number


class Gauge(NamedTuple):
    name: str
    symbol: str
    value: float | None
    limit: float

    @property
    def phrase(self) -> str:
        if self.value is None:
            return f"{self.symbol} is undefined"
        return f"{self.symbol} = {number(self.value, '#.3g')} {'≤' if self.value <= self.limit else '>'} {self.limit:g}"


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


def standing(status: Status, config: RunConfig) -> str:
    """In a few characters, the reading that the run's goal is about. Empty while there is none."""
    if config.goal == "balance":
        return gauge(status.checkpoint, config).phrase if status.checkpoint else ""
    if config.goal == "temperature" and status.temperature is not None:
        return f"β = {interval_phrase(status.temperature)}"
    return "" if status.energy is None else f"E = {interval_phrase(status.energy)}"


def depth_phrase(status: Status) -> str:
    """The depth that is enough, or else the deepest so far."""
    if status.sufficient_depth is not None:
        return f"{status.sufficient_depth:,} is enough"
    return f"{status.rungs[-1].depth:,}" if status.rungs else ""
