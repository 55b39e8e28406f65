"""The data of a relaxation curve and of its fit. `rule.relaxation` makes them."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise

from monitor_service.errors import InvalidInputError
from monitor_service.model.config import Matrix


@dataclass(frozen=True)
class Interval:
    """A reading's value, and the two ends of its interval."""

    value: float
    low: float
    high: float


class NoFit(StrEnum):
    """Why this release gives no fit. `Relaxation.reason` is a string, since a newer monitor may give others."""

    WEAK_SIGNAL = "weak_signal"
    TOO_SHALLOW = "too_shallow"
    NOT_ONE_DECAY = "not_one_decay"
    STARTS_APART = "starts_apart"


@dataclass(frozen=True)
class GapPoint:
    """The gap at one depth, as a share of the first gap, with its interval. Noise can take it below 0."""

    depth: int
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Decay:
    """The fit gap(t) / gap(0) = exp(-(t - offset) / time), where t is in steps.

    Attributes:
        first_depth: The depth from which the fit holds.
        spread: The covariance of (offset, time), scaled so that the root of a variance is an interval's half-width.
        p_value: The chance that one decay leaves residuals as large as the record's.
    """

    first_depth: int
    offset: float
    time: float
    spread: Matrix
    p_value: float

    def depth_at(self, share: float) -> Interval:
        """The depth offset + time × ln(1 / share). Its interval is symmetric in the logarithm."""
        decays = -math.log(share)
        (of_offset, mixed), (_, of_time) = self.spread
        variance = max(of_offset + 2 * decays * mixed + decays * decays * of_time, 0)
        return _log_symmetric(self.offset + self.time * decays, math.sqrt(variance))


@dataclass(frozen=True)
class Relaxation:
    """How the gap between two starts closes, and one exponential fitted to its tail.

    It is a fit, and no verdict: a slower mode that is too faint to see is not excluded.

    Attributes:
        starts: The two starts whose gap it is. With one start, the gap is the distance from where that start settles.
        basis: "energy" for the gap in energy. "current" where no energy sets the scale: the gap is then that in the
            sum of omega which is still to come.
        reason: Why there is no fit; see `NoFit`. None if there is one.
        fit: The fitted decay, or None.
        slower: The observables whose gaps clearly close more slowly than the fit.
        curve: The gap as the record shows it, shallowest first.
    """

    starts: tuple[str, ...]
    basis: str
    reason: str | None = None
    fit: Decay | None = None
    slower: tuple[str, ...] = ()
    curve: tuple[GapPoint, ...] = field(default=(), repr=False)

    @property
    def time(self) -> Interval | None:
        """The steps in which the gap's tail falls by the factor e. None if there is no fit."""
        return None if self.fit is None else _log_symmetric(self.fit.time, math.sqrt(self.fit.spread[1][1]))

    def depth_for(self, error: float) -> Interval | None:
        """The depth, in steps, at which the gap is this share of its first size. None if there is no fit.

        Before the tail that was fitted, the depth is read off the curve itself.

        Raises:
            InvalidInputError: The error is not between 0 and 1.
        """
        if not 0 < error < 1:
            raise InvalidInputError(f"the error is a share of the first gap, between 0 and 1; got {error!r}")
        if self.fit is None:
            return None
        first = self.fit.first_depth
        share = math.exp((self.fit.offset - first) / self.fit.time)
        if error <= share:
            return self.fit.depth_at(error)
        early = [point for point in self.curve if 0 < point.depth < first]
        joint = self.fit.depth_at(share)
        ends = {"value": first, "low": joint.low, "high": joint.high}
        value, low, high = (
            _last_crossing([(0, 1), *((point.depth, getattr(point, part)) for point in early), (end, share)], error)
            for part, end in ends.items()
        )
        return Interval(value, min(low, value), max(high, value))


def _log_symmetric(value: float, half_width: float) -> Interval:
    if value <= 0:
        return Interval(0.0, 0.0, half_width)
    factor = math.exp(min(half_width / value, 10))
    return Interval(value, value / factor, value * factor)


def _last_crossing(points: list[tuple[float, float]], share: float) -> float:
    """The last depth at which straight lines between points of (depth, gap) fall through a share."""
    for (early, above), (late, below) in reversed(list(pairwise(points))):
        if above >= share > below:
            return early + (late - early) * (above - share) / (above - below)
    return 0.0
