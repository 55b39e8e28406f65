"""The one number that a run's rule compares with a limit."""

import math
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.status import Checkpoint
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
