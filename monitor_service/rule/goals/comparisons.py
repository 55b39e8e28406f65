"""The interface of a test, and the three comparisons that can be made on any reading."""

from typing import NamedTuple

import numpy as np

from monitor_service.model.rates import Values
from monitor_service.model.verdict import Advice, Forecast, RunWarning, WarningCode
from monitor_service.rule.guards.target import SETTLED
from monitor_service.rule.readings.heat import spread
from monitor_service.rule.readings.margins import HINT_ERRORS, Need, need_of, shared
from monitor_service.rule.readings.means import Flags, Means, any_start, every_start, from_there_on
from monitor_service.rule.readings.meter import Series

# A gap that has clearly kept this share over two doublings of the depth has not shrunk.
_KEPT = 0.6
# Unless it seems to have kept less than this share over the last doubling, as a slow exponential does.
_LATELY_KEPT = 0.75
# A gap whose error is under this share of itself, and that is still not seen to stay, is followed down.
_SHARP = 0.05
# The share of the scale that one start must have covered by itself, before a level reading can mean a trap.
_TRAVEL = 0.3


class Step(NamedTuple):
    """What an ensemble should do next. Rungs and starts are given by their places.

    Attributes:
        advice: None where nothing would help.
        start: The start that most needs more shots.
        rung: The rung whose depth those shots should have, if it is not the deepest.
        out_of_depth: Whether only a depth beyond `max_depth` might help.
        is_final: Whether the other tests have no say in it.
    """

    advice: Advice | None = Advice.MORE_SHOTS
    start: int | None = None
    rung: int | None = None
    warnings: tuple[RunWarning, ...] = ()
    forecast: Forecast | None = None
    out_of_depth: bool = False
    is_final: bool = False


class Comparison:
    """A test, at one checkpoint. A rung may neither pass nor fail: it then needs more shots.

    Attributes:
        passes: By rung, whether the record clearly meets the test.
        fails: By rung, whether it clearly does not.
        latest: The deepest rung that the test can be made on, or None.
        is_ready: Whether that is the deepest rung of all, so that the test can advise.
        looks_ahead: Whether a rung is judged by the next, so that the deepest cannot pass.
    """

    passes: Flags
    fails: Flags
    latest: int | None
    is_ready: bool
    looks_ahead = False

    def need(self, rung: int) -> Need | None:
        """By start, how far the shots must grow before this rung passes. None if the test does not say."""
        return None

    def wants_depth(self, rung: int) -> bool:
        """Whether the reading still seems to be on its way, so that more shots at this depth would be wasted."""
        return False

    def step(self, rung: int) -> Step:
        """The advice of a goal's lead test, before the other tests have their say."""
        return Step(Advice.DEEPER if self.wants_depth(rung) else Advice.MORE_SHOTS)

    def is_lost(self, rung: int) -> bool:
        """Whether no number of shots would make this rung pass."""
        return False

    def is_ruled_out(self, rung: int) -> bool:
        """Whether no greater depth would pass either."""
        return False

    def is_changing(self, rung: int) -> bool:
        """Whether the reading seems to differ between the starts, or from the rung before."""
        return False

    def falls_short(self) -> bool:
        """Whether the deepest rung is clearly too shallow."""
        return bool(self.fails[-1])

    def warnings(self, rung: int) -> list[RunWarning]:
        return []

    def notes(self, rung: int) -> list[RunWarning]:
        """What the test adds to a stop that it has no say in."""
        return []


class _OfSeries(Comparison):
    def __init__(self, series: Series) -> None:
        self.series, self.latest = series, series.counts.shown
        self.is_ready = self.latest == series.counts.deepest
        self.fails = np.zeros(len(series.counts.windows), bool)


class AtTarget(_OfSeries):
    """Passes where every start, by itself, is clearly within the limit of the reading's target."""

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        self._place = place = series.against_target
        self.passes, self.fails = every_start(place.is_within), any_start(place.is_below | place.is_above)
        self.is_ready = self.is_ready and not np.isnan(place.offset.value[:, -1]).any()

    def need(self, rung: int) -> Need:
        return self._place.need((..., rung))

    def wants_depth(self, rung: int) -> bool:
        return self.is_far(rung) and self.is_changing(rung)

    def is_lost(self, rung: int) -> bool:
        return bool(self.fails[rung] or np.isnan(self.series.ends[0][:, rung]).all())

    def is_ruled_out(self, rung: int) -> bool:
        return self.has_settled_outside(rung)

    def is_far(self, rung: int) -> bool:
        """Whether some start seems to be off by over half of the limit, which makes a pass dear."""
        value, error, _ = self._place.offset.at((..., rung))
        return bool((np.abs(value) - HINT_ERRORS * error > self._place.limit[:, rung] / 2).any())

    def is_changing(self, rung: int) -> bool:
        last_two = (..., slice(max(rung - 1, 0), rung + 1))
        with np.errstate(all="ignore"):
            value, error, units = (part.ravel() for part in self._place.offset.at(last_two))
            # In units of the limit, which also takes out the windows' different lengths.
            limit = self._place.limit[last_two].ravel()
            gaps = Means(value / limit, error / limit, units).gaps()
            return bool((gaps.value - HINT_ERRORS * gaps.error > 0.5).any())

    def has_settled_outside(self, rung: int) -> bool:
        """Whether every start is outside on one side, and has clearly kept `SETTLED` of its last rung's offset."""
        is_below, is_above = self._place.is_below[:, rung].all(), self._place.is_above[:, rung].all()
        if not rung or not (is_below or is_above):
            return False
        (value, low, high), target = self.series.ends, self.series.target or 0.0
        nearest = target - high[:, rung] if is_below else low[:, rung] - target
        # A reading beyond its meter's range is NaN, and is far enough from the target.
        return not (nearest < SETTLED * np.abs(value[:, rung - 1] - target)).any()


class SameBetweenStarts(_OfSeries):
    """Passes where the gap between each pair of starts is clearly within the limit.

    Attributes:
        applies: Whether two starts or more have the reading. If not, every rung passes.
        gaps: By pair of starts and by rung.
    """

    def __init__(self, series: Series, name: str) -> None:
        super().__init__(series)
        self.name, self.applies = name, bool(series.is_compared.sum() > 1)
        self.gaps = series.means.at(series.is_compared).gaps()
        self._margins = series.margins(self.gaps)
        self.passes = every_start(self.gaps.value + self._margins < series.limit)
        self.fails = any_start(self.gaps.value - self._margins > series.limit)

    def need(self, rung: int) -> Need | None:
        if not self.applies:
            return None
        gap, error, _ = self.gaps.at((..., rung))
        errors = np.where(self.series.is_compared, self.series.means.error[:, rung], 0)
        return shared(need_of(gap, error, self._margins[:, rung], self.series.limit[rung]), errors)

    def wants_depth(self, rung: int) -> bool:
        return self.seems_apart(rung) and self.may_be_closing(rung)

    def warnings(self, rung: int) -> list[RunWarning]:
        if not self.fails[rung]:
            return []
        series, is_energy = self.series, self.name == "energy"
        values = zip(series.config.start_names, series.means.value[:, rung].tolist(), strict=True)
        listed = ", ".join(f"{value:.4g} from {start!r}" for start, value in values if not np.isnan(value))
        depth, subject = series.counts.windows[rung].depth, "the energy" if is_energy else repr(self.name)
        message = f"at a depth of {depth:,} {subject} is {listed}: the start is not forgotten there"
        gap = float(np.nanmax(self.gaps.value[:, rung]))
        return [RunWarning(WarningCode.STARTS_DIFFER, message, values={"energy_gap" if is_energy else "gap": gap})]

    def seems_apart(self, rung: int) -> bool:
        """Whether some gap seems to be over half of the limit."""
        gap, error, _ = self.gaps.at((..., rung))
        return bool((gap - HINT_ERRORS * error > self.series.limit[rung] / 2).any())

    def has_lasting_gap(self, rung: int) -> bool:
        """Whether some gap is clearly beyond the limit, and has clearly kept 60% of its size over two doublings."""
        if rung < 2:
            return False
        now = self.gaps.at((..., rung))
        is_wide = now.value - self._margins[:, rung] > self.series.limit[rung]
        excess, error = self._excess(rung, rung - 2, _KEPT)
        has_stayed = excess > self.series.margins(Means(excess, error, now.units), (1 - _KEPT) * now.value)
        return bool((is_wide & has_stayed & ~self._is_closing_lately(rung)).any())

    def may_be_closing(self, rung: int) -> bool:
        """Whether a greater depth is a better bet than more shots, for the widest gap."""
        if rung < 2 or np.isnan(self.gaps.value[:, [rung - 2, rung]]).any():
            return True
        widest = self.gaps.value[:, rung].argmax()
        excess, error = (part[widest] for part in self._excess(rung, rung - 2, _KEPT))
        # Going deeper on a blurred gap would run away, since a ledger blurs further with depth.
        is_sharp = error < _SHARP * self.gaps.value[widest, rung]
        return bool(excess < -error or (is_sharp and excess < 2 * error) or self._is_closing_lately(rung)[widest])

    def blurred_rung(self, rung: int) -> int:
        """Of this rung and the one two doublings up, the one where more shots would best show whether a gap stays."""
        if rung < 2 or not (self.fails[rung] and self.series.is_measured.any()):
            return rung
        earlier, later = self.gaps.error[:, rung - 2].max(), self.gaps.error[:, rung].max()
        return rung - 2 if _KEPT * earlier > later else rung

    def _is_closing_lately(self, rung: int) -> Flags:
        excess, error = self._excess(rung, rung - 1, _LATELY_KEPT)
        return excess < -error

    def _excess(self, rung: int, earlier_rung: int, share: float) -> tuple[Values, Values]:
        """gap(rung) - share × gap(earlier_rung) for each pair, and its standard error."""
        now, earlier = self.gaps.at((..., rung)), self.gaps.at((..., earlier_rung))
        return now.value - share * earlier.value, np.hypot(now.error, share * earlier.error)


class LevelInDepth(_OfSeries):
    """Passes from the first depth t at which all starts' values at t and 2t clearly agree to within the limit.

    No deeper pair of depths may clearly disagree.
    """

    looks_ahead = True

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        self.scale, self._limit, self._gaps = float(series.scale[-1]), float(series.limit[-1]), series.neighbour_gaps
        self._margins = series.margins(self._gaps, self._limit)
        self._disagree = any_start(self._gaps.value - self._margins > self._limit)
        agree = every_start(self._gaps.value + self._margins < self._limit)
        self.passes = np.logical_or.accumulate(np.append(agree & ~from_there_on(self._disagree), False))

    def need(self, rung: int) -> Need:
        before = max(rung - 1, 0)
        gap, error, _ = self._gaps.at((..., before))
        return shared(need_of(gap, error, self._margins[:, before], self._limit), self.series.means.error[:, before])

    def wants_depth(self, rung: int) -> bool:
        return not self.passes[rung] and self.is_changing(rung)

    def falls_short(self) -> bool:
        return bool(self._disagree[-1:].any()) or not len(self._disagree) or not self.scale

    def is_changing(self, rung: int) -> bool:
        return not rung or self._seems_wide(self._gaps.at((..., rung - 1)))

    def is_drifting(self, rung: int) -> bool:
        """Whether some start's own value seems to have moved by over half of the limit since the rung before."""
        return not rung or self._seems_wide(self._drift(rung))

    def has_moved(self) -> bool:
        """Whether some start has covered 30% of the scale. In a large system none has, at first."""
        return bool(self.scale and (spread(self.series.means, axis=1) > _TRAVEL * self.scale).any())

    def has_each_settled(self, rung: int) -> bool:
        """Whether each start's own value is clearly level, whatever the others' are."""
        if not rung or not self.has_moved():
            return False
        drift = self._drift(rung)
        return bool((drift.value + self.series.margins(drift, self._limit) < self._limit).all())

    def _seems_wide(self, gaps: Means) -> bool:
        return bool((gaps.value - HINT_ERRORS * gaps.error > self._limit / 2).any())

    def _drift(self, rung: int) -> Means:
        before, now = (self.series.means.at((..., each)) for each in (rung - 1, rung))
        return Means(np.abs(now.value - before.value), np.hypot(now.error, before.error), now.units)
