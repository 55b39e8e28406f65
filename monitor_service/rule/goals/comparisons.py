"""The interface of a test, and the comparisons that can be made on any reading."""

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
_KEPT = 0.8
# Unless it seems to have kept less than this share over the last doubling, as a slow exponential does.
_LATELY_KEPT = 0.88
# A gap whose error is under this share of itself, and that is still not seen to stay, is followed down.
_SHARP = 0.05
# The share of the scale that one start must have covered by itself, before a level reading can mean a trap.
_TRAVEL = 0.3
# A gap below this share of a group's standard deviation counts as zero.
_NEGLIGIBLE = 0.05
# A gap that one doubling has cut to this share is shrinking. One exponential that has come down to 5% is cut to 22%.
_SHRUNK = 0.25
# A drift below this share of the limit counts as none.
_LEAST_DRIFT = 0.5
# Every rung of every reading may raise a doubt by chance, so each has α over this.
DOUBT_SIDES = 8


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


class Doubt(NamedTuple):
    """Something that the record has clearly shown, and that holds every stop back until a deeper rung clears it.

    A rung that has just been reached has few shots and contradicts nothing. Without a doubt it would let the run stop.

    Attributes:
        step: What would settle it.
    """

    step: Step
    warning: RunWarning


class Comparison:
    """A test, at one checkpoint. A rung may neither pass nor fail: it then needs more shots.

    Attributes:
        passes: By rung, whether the record clearly meets the test.
        fails: By rung, whether it clearly does not.
        latest: The deepest rung that the test can be made on, or None.
        is_ready: Whether that is the deepest rung of all, so that the test can advise.
        looks_ahead: Whether a rung is judged by the next, so that the deepest cannot pass.
        doubt: What holds a stop back although no rung fails.
    """

    passes: Flags
    fails: Flags
    latest: int | None
    is_ready: bool
    looks_ahead = False
    doubt: Doubt | None = None

    def need(self, rung: int) -> Need | None:
        """By start, how far the shots must grow before this rung passes. None if the test does not say."""
        return None

    def wants_depth(self, rung: int) -> bool:
        """Whether the reading still seems to be on its way, so that more shots at this depth would be wasted."""
        return False

    def step(self, rung: int) -> Step:
        """The advice of a goal's lead test, before the other tests have their say."""
        return Step(Advice.DEEPER if self.wants_depth(rung) else Advice.MORE_SHOTS)

    def place_for_shots(self, rung: int) -> tuple[int, int] | None:
        """The start and the rung whose shots a lead test needs most, if it chooses those itself."""
        return None

    def is_lost(self, rung: int) -> bool:
        """Whether no number of shots would make this rung pass."""
        return False

    def is_ruled_out(self, rung: int) -> bool:
        """Whether no greater depth would pass either."""
        return False

    def is_too_early(self, rung: int) -> bool:
        """Whether something that could close a gap has had no time to, so that the gap is no trap yet."""
        return False

    def is_changing(self, rung: int) -> bool:
        """Whether the reading seems to differ between the starts, or from the rung before."""
        return False

    def falls_short(self) -> bool:
        """Whether the deepest rung is clearly too shallow."""
        return bool(self.fails[-1])

    def warnings(self, rung: int) -> list[RunWarning]:
        return []

    def warnings_at_stop(self) -> list[RunWarning]:
        """What the test could not tell, for a run that meets its goal."""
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
        return (self.is_far(rung) and self.is_changing(rung)) or self._is_expected_far(rung)

    def is_lost(self, rung: int) -> bool:
        return bool(self.fails[rung] or np.isnan(self.series.ends[0][:, rung]).all()) or self._is_on_the_edge(rung)

    def is_ruled_out(self, rung: int) -> bool:
        return self.has_settled_outside(rung) or self._is_on_the_edge(rung)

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
        # A reading beyond its meter's range is NaN. One that has only now come within the range has come nearer.
        has_come_in = np.isnan(value[:, rung - 1]) & ~np.isnan(value[:, rung])
        return not ((nearest < SETTLED * np.abs(value[:, rung - 1] - target)) | has_come_in).any()

    def _is_expected_far(self, rung: int) -> bool:
        """Whether the two rungs before this one say that some start is still half of the limit off.

        Under one exponential, each doubling squares the ratio by which the last cut the offset. Those rungs are sharp
        long before this one is, so the run goes deeper before it has spent many shots. It cannot come back, so each
        offset is taken a standard error in the direction that says to stay.
        """
        if rung < 2:
            return False
        with np.errstate(all="ignore"):
            offsets, errors = ((part / self._place.limit)[:, rung - 2 : rung] for part in self._place.offset[:2])
            (first, second), (first_error, error) = np.abs(offsets).T, errors.T
            is_decaying = (offsets.prod(axis=1) > 0) & (second > HINT_ERRORS * error) & (second < SETTLED * first)
            expected = (second - error) ** 3 / (first + first_error) ** 2
        return bool((is_decaying & (expected > 1 / 2)).any())

    def _is_on_the_edge(self, rung: int) -> bool:
        """Whether every start is sharply read, clearly over half of the limit off on one side, and no longer changing.

        A reading at the limit itself would neither pass nor fail, however many shots it had.
        """
        offset, margin, limit = (part[:, rung] for part in (self._place.offset.value, *self._place[1:3]))
        is_off = (np.sign(offset[0]) * offset - margin > limit / 2) & (margin < limit / 3)
        return bool(rung and is_off.all() and not self.passes[rung] and not self.is_changing(rung))


class SameBetweenStarts(_OfSeries):
    """Passes where the gap between each pair of starts is clearly within the limit.

    A reading with no scale passes where no gap is clearly above zero. A depth at which no energy was measured passes
    if the next that was measured does. A gap that is clearly not zero is a doubt until it has been seen to shrink.

    Attributes:
        applies: Whether two starts or more have the reading. If not, every rung passes.
        gaps: By pair of starts and by rung.
        is_nonzero: By pair and rung, whether the gap is clearly above zero.
    """

    def __init__(self, series: Series, name: str) -> None:
        super().__init__(series)
        self.name, self.applies = name, bool(series.is_compared.sum() > 1)
        self.gaps = gaps = series.gaps(series.is_compared)
        negligible = _NEGLIGIBLE * series.deviation
        self._limit = np.where(series.has_scale, series.limit, np.maximum(series.limit, 2 * negligible))
        self._margins = series.margins(gaps, self._limit)
        # The part of each gap that drifting noise cannot explain.
        self._own = gaps.value - series.gap_allowance
        self.fails = any_start(self._own - self._margins > self._limit)
        sides = DOUBT_SIDES * max(len(gaps.value), 1)
        self.is_nonzero = self._own > np.maximum(series.margins(gaps, self._limit, sides=sides), negligible)
        self.is_nonzero &= bool(series.is_measured[series.is_compared].all())
        is_known = every_start(~np.isnan(gaps.value))
        is_within = every_start(gaps.value + self._margins < self._limit)
        self.passes = np.where(series.has_scale, is_within, is_known & ~any_start(self.is_nonzero))
        # Only the energy has a witness at a depth where it was not measured: the current, or the temperature.
        for rung in reversed(range(len(is_known) - 1 if name == "energy" else 0)):
            self.passes[rung] |= not is_known[rung] and self.passes[rung + 1]
        self.doubt = next(filter(None, map(self._doubt_of, range(len(gaps.value)))), None)

    def need(self, rung: int) -> Need | None:
        if not (self.applies and self.series.has_scale[rung]):
            return None
        gap, error, _ = self.gaps.at((..., rung))
        errors = np.where(self.series.is_compared, self.series.means.error[:, rung], 0)
        return shared(need_of(gap, error, self._margins[:, rung], self._limit[rung]), errors)

    def wants_depth(self, rung: int) -> bool:
        return self.seems_apart(rung) and self.may_be_closing(rung)

    def warnings(self, rung: int) -> list[RunWarning]:
        return [self.warning_at(rung, "the start is not forgotten there")] if self.fails[rung] else []

    def warning_at(self, rung: int, conclusion: str) -> RunWarning:
        series = self.series
        means = series.means.value[:, rung]
        # Beside the largest mean, what is this small is rounding.
        means = np.where(np.abs(means) < 1e-12 * np.nanmax(np.abs(means)), 0.0, means)
        values = zip(series.config.start_names, means.tolist(), strict=True)
        listed = ", ".join(f"{value:.4g} from {start!r}" for start, value in values if not np.isnan(value))
        message = f"at a depth of {series.counts.windows[rung].depth:,} {_subject(self.name)} is {listed}: {conclusion}"
        key = "energy_gap" if self.name == "energy" else "gap"
        return RunWarning(WarningCode.STARTS_DIFFER, message, values={key: float(np.nanmax(self.gaps.value[:, rung]))})

    def is_apart(self, rung: int) -> bool:
        """Whether some gap is clearly beyond the limit, or is clearly not zero and has not been seen to shrink."""
        return bool(self.fails[rung] or (self.doubt is not None and self.is_nonzero[:, rung].any()))

    def seems_apart(self, rung: int) -> bool:
        """Whether some gap seems to be over half of the limit, or `is_apart`."""
        gap, error = self._own[:, rung], self.gaps.error[:, rung]
        return bool((gap - HINT_ERRORS * error > self._limit[rung] / 2).any()) or self.is_apart(rung)

    def has_lasting_gap(self, rung: int) -> bool:
        """Whether some gap is clearly not zero, and has clearly kept 80% of its size over two doublings."""
        if rung < 2:
            return False
        now = self.gaps.at((..., rung))
        is_wide = (self._own[:, rung] - self._margins[:, rung] > self._limit[rung]) | self.is_nonzero[:, rung]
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
        if rung < 2 or not (self.is_apart(rung) and self.series.is_measured.any()):
            return rung
        earlier, later = self.gaps.error[:, rung - 2].max(), self.gaps.error[:, rung].max()
        return rung - 2 if _KEPT * earlier > later else rung

    def _doubt_of(self, pair: int) -> Doubt | None:
        """About the last rung at which this pair's gap is clearly not zero, unless it was seen to shrink."""
        if not self.is_nonzero[pair].any():
            return None
        gap, error, units = self.gaps.at(pair)
        last, deepest = int(self.is_nonzero[pair].nonzero()[0][-1]), len(gap) - 1
        is_within = gap[last] < self._limit[last]
        if is_within and last and gap[last] + error[last] < _SHRUNK * gap[last - 1]:
            return None
        later = slice(last + 1, None)
        fall = Means(gap[last] - gap[later], np.hypot(error[last], error[later]), units[later])
        has_fallen = fall.value > self.series.margins(fall, gap[last])
        if has_fallen.any() or (not is_within and self.passes[later].any() and self.series.has_scale[deepest]):
            return None
        start = int(np.nan_to_num(self.series.means.error[:, deepest], nan=np.inf).argmax())
        # More shots at a deeper rung cannot show a fall that the error at the last one blurs.
        is_blurred = last < deepest and error[last] > 2 * error[deepest]
        step = Step(Advice.DEEPER) if last == deepest else Step(Advice.MORE_SHOTS, start, last if is_blurred else None)
        if is_blurred:
            step = step._replace(start=int(np.nan_to_num(self.series.means.error[:, last]).argmax()))
        return Doubt(step, self.warning_at(last, "that gap is not zero, and has not been seen to shrink"))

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

    Attributes:
        disagree: By rung but the last, whether the values there and at the next clearly differ by more than the limit.
    """

    looks_ahead = True

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        self.scale, self._limit, self._gaps = float(series.scale[-1]), float(series.limit[-1]), series.neighbour_gaps
        self._margins = series.margins(self._gaps, self._limit)
        self.disagree = any_start(self._gaps.value - self._margins > self._limit + series.drift_allowance)
        agree = every_start(self._gaps.value + self._margins < self._limit)
        self.passes = np.logical_or.accumulate(np.append(agree & ~from_there_on(self.disagree), False))

    def need(self, rung: int) -> Need:
        before = max(rung - 1, 0)
        gap, error, _ = self._gaps.at((..., before))
        return shared(need_of(gap, error, self._margins[:, before], self._limit), self.series.means.error[:, before])

    def wants_depth(self, rung: int) -> bool:
        return not self.passes[rung] and self.is_changing(rung)

    def falls_short(self) -> bool:
        return bool(self.disagree[-1:].any()) or not len(self.disagree) or not self.scale

    def is_changing(self, rung: int) -> bool:
        return not rung or self._seems_wide(self._gaps.at((..., rung - 1)))

    def is_drifting(self, rung: int) -> bool:
        """Whether some start's own value seems to have moved by over half of the limit since the rung before."""
        return not rung or self._seems_wide(self.series.own_changes(rung))

    def has_moved(self) -> bool:
        """Whether some start has covered 30% of the scale. In a large system none has, at first."""
        return bool(self.scale and (spread(self.series.means, axis=1) > _TRAVEL * self.scale).any())

    def has_each_settled(self, rung: int) -> bool:
        """Whether each start's own value is clearly level, whatever the others' are."""
        if not rung or not self.has_moved():
            return False
        drift = self.series.own_changes(rung)
        return bool((drift.value + self.series.margins(drift, self._limit) < self._limit).all())

    def _seems_wide(self, gaps: Means) -> bool:
        return bool((gaps.value - HINT_ERRORS * gaps.error > (self._limit + self.series.drift_allowance) / 2).any())


class AtRest(_OfSeries):
    """For a measured reading. A rung fails if some start's value clearly changes by more than the limit further down.

    Starts that agree may still drift together, along a slow mode that they share. So a drift that every start shows
    over one doubling is a doubt, until a deeper doubling shows clearly less.

    Args:
        heat: By start and rung, another measure of the change over each doubling, if there is one. It is NaN in the
            rungs where it cannot be trusted.
    """

    def __init__(self, series: Series, name: str, heat: Means | None = None) -> None:
        super().__init__(series)
        self._name, self.passes = name, ~self.fails
        if not series.is_measured.any():
            return
        value, error, units = measured = series.means.at(series.is_measured)
        limit = np.maximum(series.limit, 2 * _NEGLIGIBLE * series.deviation * ~series.has_scale)
        # By start, by rung, and by deeper rung.
        moves = Means(
            np.abs(value[:, :, None] - value[:, None]),
            np.hypot(error[:, :, None], error[:, None]),
            np.minimum(units[:, :, None], units[:, None]),
        )
        is_large = moves.value - series.margins(moves, limit, sides=DOUBT_SIDES) > limit + series.drift_allowance
        self.fails = np.asarray(np.triu(any_start(is_large), 1).any(axis=1))
        self.doubt = self._doubt_of([measured.changes(), *([] if heat is None else [heat])], limit)

    def _doubt_of(self, measures: list[Means], limit: Values) -> Doubt | None:
        series, deepest = self.series, self.series.counts.deepest
        drifts = [each.averaged(series.counts.is_paired) for each in measures]
        claims: list[tuple[int, float]] = []
        for each, drift in zip(measures, drifts, strict=True):
            is_one_way = every_start(np.sign(drift.value) * each.value > each.error)
            least = np.maximum(series.margins(drift, limit, sides=2 * DOUBT_SIDES), _LEAST_DRIFT * limit)
            rungs = np.flatnonzero(is_one_way & (np.abs(drift.value) > least + series.drift_allowance))
            claims += zip(rungs.tolist(), drift.value[rungs].tolist(), strict=True)
        if not claims:
            return None
        self.fails[: max((rung for rung, size in claims if abs(size) > limit[rung]), default=0)] = True
        last, size = max(claims, key=lambda claim: (claim[0], abs(claim[1])))
        sign, later = np.sign(size), slice(last + 1, None)
        for drift in drifts:
            if (sign * drift.value[later] + series.margins(drift.at(later), abs(size)) < abs(size)).any():
                return None
        message = (
            f"{_subject(self._name)} {'fell' if size < 0 else 'rose'} by {abs(size):.3g} from every start in the last "
            f"half of a depth of {series.counts.windows[last].depth:,}, and has not been seen to come to rest"
        )
        warning = RunWarning(WarningCode.STILL_DRIFTING, message, values={"drift": float(size)})
        # A doubling doubles a slow drift and a leak alike, so it is also the cheaper way to tell those apart.
        change = drifts[0].at(deepest)
        if last == deepest or sign * change.value > max(HINT_ERRORS * change.error, abs(size)):
            return Doubt(Step(Advice.DEEPER), warning)
        # The heat comes from the deepest shots alone. A change takes shots that end at either depth.
        has_heat = len(drifts) > 1 and not np.isnan(drifts[1].value[deepest])
        errors = np.nan_to_num(series.means.error[:, deepest - 1 :], nan=np.inf)
        errors[:, 0] = 0 if has_heat else errors[:, 0]
        errors[~series.is_measured] = 0
        start, place = np.unravel_index(errors.argmax(), errors.shape)
        return Doubt(Step(Advice.MORE_SHOTS, int(start), deepest - 1 + int(place)), warning)


def _subject(name: str) -> str:
    return "the energy" if name == "energy" else repr(name)
