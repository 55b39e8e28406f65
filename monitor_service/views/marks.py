"""What a chart is made of. The page and the figures only put it on a surface."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from monitor_service.rule.geometry import Vector
from monitor_service.views.axes import MOST_TICKS, Axis, log_axis

Path = list[Vector]
Role = Literal["record", "tolerance", "contrast", "aside"]


class Mark(NamedTuple):
    """`role` sets the colour. A mark with no label stays out of the legend."""

    shape: Literal["line", "dashes", "area", "dots", "cross"]
    role: Role
    label: str
    paths: list[Path]


class Chart(NamedTuple):
    """With nothing to draw it has no axes, and the caption says why."""

    name: str
    title: str
    caption: str
    x: Axis | None = None
    y: Axis | None = None
    marks: Sequence[Mark] = ()


def depth_axis(depths: Sequence[int]) -> Axis:
    labelled = depths[:: -math.ceil(len(depths) / MOST_TICKS)]
    return log_axis("Depth in steps", depths)._replace(ticks=[(depth, f"{depth:,}") for depth in reversed(labelled)])
