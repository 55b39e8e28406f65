"""The heat current, and the energy: measured, or added up from the heat."""

from typing import Any

import numpy as np

from monitor_service.model.batches import GroupBatch
from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values
from monitor_service.model.verdict import Current, Energy
from monitor_service.rule.readings.means import Flags, Means, every_start, from_there_on
from monitor_service.rule.readings.meter import Meter, Series, Summed, range_so_far

# The spread is a range over dozens of readings, so each is taken this many standard errors towards the others.
_SPREAD_ERRORS = 3.0


class CurrentMeter(Meter):
    """The sum of ω per step and shot. It needs no rate, no centre and no filter, so it serves any record."""

    name = "current"
    columns = 1

    def of_events(self, omega: Values) -> Values:
        return omega[:, None]

    def read(self, sums: Summed) -> Series:
        value, error, units = _per_shot(sums, sums.in_window.at((..., 0)))
        current = Means(value / sums.counts.steps, error / sums.counts.steps, units)
        scale, covariance = spread(current, axis=None), None
        if sums.paired is not None:
            covariance = sums.paired.in_window / sums.counts.steps**2
            gaps = current.gaps(covariance)
            scale = np.fmax.reduce(gaps.value - _SPREAD_ERRORS * gaps.error, axis=None, initial=float(scale))
        return _CurrentSeries(self.config, sums, current, np.full(value.shape[1], scale), covariance=covariance)


class _CurrentSeries(Series):
    def pooled(self, rung: int) -> None:
        """A status has no field for it."""

    def _interval(self, value: float, low: float, high: float, start: int) -> Current:
        return Current(value, low, high)


class EnergyMeter(Meter):
    """The energy that a start's groups have measured, or else the ledger: the starting energy plus all heat so far."""

    name = "energy"
    columns = 1
    accumulates = True

    def __init__(self, config: RunConfig) -> None:
        super().__init__(config)
        self._rate = config.log_rate
        origins = [start.energy for start in config.starts if start.energy is not None]
        self.span = max(origins, default=0.0) - min(origins, default=0.0)

    def of_events(self, omega: Values) -> Values:
        """The heat q = ω - σ_E² d ln γ / dω. The rate biases the filter's noise, and the second term removes that."""
        if self._rate is None:
            return omega[:, None]
        return (omega - (self.config.resolution or 0.0) ** 2 * self._rate.slope(omega))[:, None]

    def of_groups(self, batch: GroupBatch) -> Values | None:
        return batch.energy

    def read(self, sums: Summed) -> Series:
        return EnergySeries(self.config, sums, has_rate=self._rate is not None)


class EnergySeries(Series):
    """The energy. The scale is the range of the starting energies and of the energies up to each rung.

    Attributes:
        is_ledger: By start, whether its energy is added up from the heat.
        heat: The heat per shot in each rung's window, if the rate is known.
        is_open: By start and rung: a ledger's heat in the window is clearly beyond the limit.
        is_closed: By start and rung: it is clearly within the limit, or the start has no ledger.
        is_unaccounted: By rung: the measured energy has clearly not followed the heat in the window.
        can_account: By rung, whether the record has the energies to tell that.
        leaks: Whether heat flows that the record does not show.
    """

    def __init__(self, config: RunConfig, sums: Summed, *, has_rate: bool) -> None:
        origins = np.array([start.energy for start in config.starts] or [None], float)
        self.is_measured = sums.is_measured
        self.is_ledger = ~self.is_measured & ~np.isnan(origins) & has_rate
        ledger = _per_shot(sums, sums.so_far).only(self.is_ledger[:, None])
        ledger = ledger._replace(value=ledger.value + origins[:, None])
        energy = Means(
            *(np.where(self.is_measured[:, None], *parts) for parts in zip(sums.at_end, ledger, strict=True))
        )
        covariance = self._heat_covariance = None
        if (paired := sums.paired) is not None:
            are_ledgers = np.outer(self.is_ledger, self.is_ledger)[..., None]
            covariance, self._heat_covariance = np.where(are_ledgers, paired.so_far, paired.at_end), paired.in_window
        scale = range_so_far(energy, origins[~np.isnan(origins)].tolist())
        super().__init__(config, sums, energy, scale, covariance=covariance)
        if config.energy_tolerance is not None:
            self.limit, self.has_scale = np.full_like(self.limit, config.energy_tolerance), np.ones_like(self.has_scale)

        # With no rate this is the plain sum of ω, which only a measured energy can show to be heat.
        self._flow = _per_shot(sums, sums.in_window.at((..., 0)))
        self.heat = heat = self._flow.only(np.array(has_rate))
        self.heat_margins = self.margins(heat)
        is_flowing = (np.abs(heat.value) - self.heat_margins > self.limit) & (self.limit > 0)
        self.is_open = is_flowing & self.is_ledger[:, None]
        self.is_closed = (np.abs(heat.value) + self.heat_margins < self.limit) | ~self.is_ledger[:, None]
        is_one_way = np.abs((is_flowing * np.sign(np.nan_to_num(heat.value))).sum(axis=0)) == len(is_flowing)
        # Relaxation makes heat flow too, but then the current differs between starts or between depths. It takes two
        # starts to know that, since a large system's current hardly changes at first.
        rung = sums.counts.shown or 0
        self.leaks = len(config.starts) > 1 and bool(is_one_way[rung]) and sums.series("current").seems_level(rung)
        self._account(sums, origins)
        if self.can_account[rung]:
            self.leaks = self.leaks and bool(self.is_unaccounted[rung])
        self.is_compared = self.is_measured | (self.is_ledger & (not self.leaks))

    def _account(self, sums: Summed, origins: Values) -> None:
        """Set the heat against the measured energy: over the last doubling, and over the whole shot.

        Either gives the heat that went unrecorded in the window, which is half of the shot.
        """
        is_paired, so_far = sums.counts.is_paired, _per_shot(sums, sums.so_far)
        heat, change = self._flow.averaged(is_paired), sums.at_end.changes().averaged(is_paired)
        missing = sums.at_end.value - origins[:, None] - so_far.value
        whole = Means(missing / 2, np.hypot(sums.at_end.error, so_far.error) / 2, so_far.units).averaged(is_paired)
        last = Means(change.value - heat.value, np.hypot(change.error, heat.error), change.units)
        self.is_unaccounted, self.can_account = np.zeros((2, len(self.limit)), bool)
        for unrecorded in (last, whole):
            against_heat = -np.sign(heat.value) * unrecorded.value
            self.is_unaccounted |= against_heat > np.maximum(self.margins(unrecorded), np.abs(heat.value) / 2)
            self.can_account |= ~np.isnan(against_heat)

    def heat_gaps(self, starts: Flags) -> Means:
        """By rung, the distance between the heats of each two of some starts."""
        covariance = self._heat_covariance
        return self.heat.at(starts).gaps(None if covariance is None else covariance[starts][:, starts])

    @property
    def trusted_heat(self) -> Means:
        """The heat, in the rungs where a measured energy could have shown it to be a leak, and no such rung has."""
        return self._flow.only(self.can_account & ~from_there_on(self.is_unaccounted))

    def at(self, start: int, rung: int) -> Any:
        return super().at(start, rung) if self.is_measured[start] or not self.leaks else None

    def pooled(self, rung: int) -> Energy | None:
        rung = self.first_known(rung)
        # One start cannot tell a leak from relaxation, so its ledger must not be open.
        is_void = self.leaks or (len(self.config.starts) < 2 and self.is_open[:, rung].any())
        known = ~np.isnan(self.means.value[:, rung]) & (self.is_measured | (not is_void))
        if not known.any():
            return None
        value, low, high = self._pool(known, rung)
        if not self.is_measured[known].any() and self._have_ledgers_met(rung):
            # What flows the same way from every start may be a small leak, which has flowed for twice the window.
            heat, error, _ = self.heat.at((known, rung))
            leak = float(2 * (max((heat - error).min(), 0) + min((heat + error).max(), 0)))
            low, high = min(low, low - leak), max(high, high - leak)
        return Energy(value, low, high, "measured" if self.is_measured[known].all() else "ledger")

    def _have_ledgers_met(self, rung: int) -> bool:
        gaps = self.gaps(self.is_compared)
        agree = every_start(gaps.value + self.margins(gaps) < self.limit)
        return bool(len(gaps.value) and agree[rung] and self.is_closed[self.is_compared, rung].all())

    def _interval(self, value: float, low: float, high: float, start: int) -> Energy:
        return Energy(value, low, high, "measured" if self.is_measured[start] else "ledger")


def spread(means: Means, axis: int | None) -> Values:
    """How far apart some means surely are. It is 0 until the record shows a difference."""
    known, margin = ~np.isnan(means.value), _SPREAD_ERRORS * means.error
    highest = (means.value - margin).max(axis, initial=-np.inf, where=known)
    lowest = (means.value + margin).min(axis, initial=np.inf, where=known)
    return np.asarray(np.maximum(highest - lowest, 0))


def _per_shot(sums: Summed, means: Means) -> Means:
    """A sum of ω or of heat, with the floor under its error."""
    return means._replace(error=np.hypot(means.error, sums.counts.least_error)).only(sums.counts.has_groups)
