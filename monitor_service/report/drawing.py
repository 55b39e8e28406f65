"""What a chart is made of: axes with their ticks, and marks. The page and the figures only put it on a surface."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from monitor_service.model.config import Vector

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# What fits across a phone.
MOST_TICKS = 6


class Axis(NamedTuple):
    label: str
    low: float
    high: float
    log: bool
    ticks: list[tuple[float, str]]


def linear_axis(label: str, values: Sequence[float], *, margin: float = 0.08) -> Axis:
    """An axis that covers the values. Values that rounding cannot tell apart get a range about them."""
    low, high = min(values), max(values)
    if high - low <= max(1e-12 * abs(high), 1e-290):
        half = abs(high) / 10 if abs(high) > 1e-280 else 1.0
        low, high = low - half, high + half
    low, high = low - margin * (high - low), high + margin * (high - low)
    least = (high - low) / MOST_TICKS
    power = math.floor(math.log10(least))
    step = next(step for factor in (1, 2, 5, 10, 20) if (step := factor * 10.0**power) > least)
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    digits = math.floor(math.log10(max(abs(low), abs(high)))) - power + 1
    return Axis(label, low, high, False, [(tick, _text(tick, digits)) for tick in ticks])


def log_axis(label: str, values: Sequence[float], *, margin: float = 0.06) -> Axis:
    """An axis that covers some positive values, and at least a decade, so that it has ticks."""
    low, high = (max(-300.0, min(math.log10(end), 300.0)) for end in (min(values), max(values)))
    room = max(margin * (high - low), (1 - (high - low)) / 2)
    low, high = low - room, high + room
    factors = (1, 2, 5) if high - low < 2 else (1, 3) if high - low < 3 else (1,)
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / MOST_TICKS))
    low, high = 10 ** max(low, -305), 10 ** min(high, 305)
    ticks = [tick for power in powers for factor in factors if low <= (tick := float(f"{factor}e{power}")) <= high]
    return Axis(label, low, high, True, [(tick, _text(tick, 1)) for tick in ticks])


def _text(value: float, digits: int) -> str:
    """
    >>> [_text(value, 2) for value in (0, -0.25, 20_000, 1e6, 2.5e-7)]
    ['0', '−0.25', '20,000', '10⁶', '2.5×10⁻⁷']
    """
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        text = f"{value:,.{max(digits, 6)}g}"
    else:
        mantissa, _, power = f"{value:.{digits}e}".partition("e")
        mantissa = mantissa.rstrip("0").rstrip(".")
        text = {"1": "", "-1": "-"}.get(mantissa, f"{mantissa}×") + "10" + str(int(power)).translate(_SUPERSCRIPTS)
    return text.replace("-", "−")


Path = list[Vector]
Role = Literal["record", "tolerance", "contrast", "aside", "series"]


class Mark(NamedTuple):
    """`role` sets the colour, or for a "series" `colour` does. A mark with no label stays out of the legend."""

    shape: Literal["line", "dashes", "area", "dots", "cross", "limits"]
    role: Role
    label: str
    paths: list[Path]
    colour: str = ""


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
