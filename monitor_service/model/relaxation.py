"""The data of a relaxation curve and of its fit. `rule.relaxation` makes them."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise

from monitor_service.errors import InvalidInputError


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
class DepthForError:
    """The depth, in steps, at which the gap is the share `error` of its first size, with its interval."""

    error: float
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Decay:
    """The fit of a curve's tail.

    Attributes:
        first_depth: The depth from which the tail was fitted. Shallower `depths` are read off the curve itself.
        time: The steps in which the gap falls by the factor e, between 10% and 1% of its first size.
        depths: For two errors or more, largest first.
        p_value: The chance that the fitted curve leaves residuals as large as the record's.
    """

    first_depth: int
    time: Interval
    depths: tuple[DepthForError, ...] = field(repr=False)
    p_value: float

    def depth_at(self, error: float) -> Interval:
        """The depth is straight in ln(error) between the listed errors, and beyond the last two."""
        pairs = list(pairwise((DepthForError(1, 0, 0, 0), *self.depths)))
        early, late = next((pair for pair in pairs if pair[1].error <= error), pairs[-1])
        part = math.log(early.error / error) / math.log(early.error / late.error)
        value, low, high = (
            (1 - part) * getattr(early, end) + part * getattr(late, end) for end in ("value", "low", "high")
        )
        return Interval(value, min(low, value), max(high, value))


@dataclass(frozen=True)
class Relaxation:
    """How the gap between two starts closes, and the decay that is fitted to its tail.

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
        return None if self.fit is None else self.fit.time

    def depth_for(self, error: float) -> Interval | None:
        """The depth, in steps, at which the gap is this share of its first size. None if there is no fit.

        Raises:
            InvalidInputError: The error is not between 0 and 1.
        """
        if not 0 < error < 1:
            raise InvalidInputError(f"the error is a share of the first gap, between 0 and 1; got {error!r}")
        return None if self.fit is None else self.fit.depth_at(error)
