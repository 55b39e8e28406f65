"""What the tests of temperature, current and energy know beyond a plain comparison."""

from dataclasses import replace

import numpy as np

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Advice, Forecast, RunWarning, WarningCode
from monitor_service.rule.goals.comparisons import AtTarget, Comparison, LevelInDepth, Step
from monitor_service.rule.guards.target import too_far_warning
from monitor_service.rule.readings.heat import EnergySeries
from monitor_service.rule.readings.margins import HINT_ERRORS, Need, need_of
from monitor_service.rule.readings.means import any_start, every_start
from monitor_service.rule.readings.meter import Series
from monitor_service.rule.readings.thermometer import TemperatureSeries

# A sampler that has hardly started is level too, so its shots must have had time to relax. The slowest of the paper's
# cases, 7 fully connected qubits at β = 1.5, is within 1e-3 of its energy after 55 events; this asks for 64.
_RUNG_EVENTS_PER_SHOT = 32
# A large system needs more: each of its jumps must have had its turns.
_RUNG_EVENTS_PER_LABEL = 2
_PLENTY_OF_EVENTS = 100_000
# Warn if the starts' first currents differ by less than 20% of the flux, and give up if by less than 5%. Hot and cold
# differ by 15% or more in the paper's models.
_ALIKE, _HOPELESS = 0.2, 0.05
# Shots with fewer events than this in their last half may have had no time to show anything.
_EVENTS_PER_SHOT = 2.0
# One start's heat is not followed further down once a doubling clearly changes its flow by less than this share.
_CONSTANT_FLOW = 0.1


def has_had_time(config: RunConfig, events: int, shots: int) -> bool:
    """Whether shots with this many events in their last half are long enough for a level record to mean anything."""
    return events >= max(_RUNG_EVENTS_PER_SHOT, _RUNG_EVENTS_PER_LABEL * len(config.labels)) * shots


class AtTemperature(AtTarget):
    """Every start reads within β(1 ± τ). A start also fails if its high frequencies read another temperature."""

    def __init__(self, series: TemperatureSeries) -> None:
        super().__init__(series)
        self._scores, self._not_thermal = series.scores, series.scores.not_thermal
        self._is_cold = series.is_cold
        self.passes, self.fails = self.passes & ~any_start(self._not_thermal), self.fails | any_start(self._not_thermal)

    def is_lost(self, rung: int) -> bool:
        return bool(self.fails[rung]) if self._is_cold[:, rung].any() else super().is_lost(rung)

    def is_read(self, rung: int) -> bool:
        """Whether every start reads β to the tolerance. A cold state can pass without that."""
        return bool(self._scores.place.is_within[:, rung].all())

    def is_ruled_out(self, rung: int) -> bool:
        return super().is_ruled_out(rung) or bool(self._not_thermal[:, rung].all())

    def step(self, rung: int) -> Step:
        config, counts = self.series.config, self.series.counts
        if len(config.starts) > 1:
            return super().step(rung)
        # With one start, only the length of its shots can tell a reading that has settled from one that has not begun.
        has_time = has_had_time(config, int(counts.events[0, rung]), int(counts.shots[0, rung]))
        if has_time and self.has_settled_outside(rung):
            warning = too_far_warning(config, self.series.pooled(rung))
            return Step(None, warnings=(warning,), forecast=Forecast("shots", on_course=False), is_final=True)
        return Step(Advice.DEEPER) if self.is_far(rung) and not has_time else super().step(rung)

    def warnings(self, rung: int) -> list[RunWarning]:
        return self._thermal_warnings(rung) + self._silence_warnings(rung)

    def notes(self, rung: int) -> list[RunWarning]:
        return [replace(warning, holds_stop=False) for warning in self._thermal_warnings(rung)]

    def _thermal_warnings(self, rung: int) -> list[RunWarning]:
        """A state that is still relaxing has no one temperature either, which is no news."""
        is_news = self._not_thermal[:, rung].all() and not self.is_changing(rung)
        return [self._scores.thermal_warning((0, rung))] if is_news else []

    def _silence_warnings(self, rung: int) -> list[RunWarning]:
        events, names = self.series.counts.events[:, rung], self.series.config.start_names
        is_off = (self._place.is_below | self._place.is_above | self._not_thermal)[:, rung]
        is_silent = (
            np.isnan(self._scores.beta[:, rung]) & ~is_off & ~self._is_cold[:, rung] & (events >= _PLENTY_OF_EVENTS)
        )
        if not is_silent.any():
            return []
        start = int(is_silent.argmax())
        whose = f" from the start {names[start]!r}" if names else ""
        message = (
            f"{events[start]:,} events{whose} show no exchange of energy, so they read no temperature; the state may "
            "be frozen, or too cold for the record to tell"
        )
        return [RunWarning(WarningCode.NO_ENERGY_EXCHANGE, message)]


class LevelCurrent(LevelInDepth):
    """The current is level. That means nothing until the record has shown a difference between starts or depths."""

    def step(self, rung: int) -> Step:
        return super().step(rung) if self.scale else self.step_while_blind()

    def step_while_blind(self) -> Step:
        """Nothing shows yet that the record knows of the system, so a greater depth would only cost more."""
        start = int(self.series.counts.shots[:, -1].argmin())
        if self.is_too_shallow_to_tell():
            return Step(Advice.DEEPER, start, is_final=True)
        if len(self.series.config.starts) < 2:
            return self._step_of_one_start()
        if (likeness := self._likeness()) > _ALIKE:
            return Step(Advice.MORE_SHOTS, start, is_final=True)
        warning = RunWarning(
            WarningCode.STARTS_ALIKE,
            f"the record cannot tell the starts apart: their currents are within {likeness:.0%} of each other from the "
            "first steps on, and do not change with depth. Going deeper would not help; check that the ancillas are "
            "coupled to the system and read correctly, that the couplings do not commute with the Hamiltonian, and "
            "that the starts are far apart",
            values={"likeness": likeness},
        )
        return Step(None if likeness <= _HOPELESS else Advice.MORE_SHOTS, start, warnings=(warning,), is_final=True)

    def _step_of_one_start(self) -> Step:
        """A large system's current hardly changes at first, so only long shots can show that it never will."""
        counts = self.series.counts
        value, error, _ = self.series.means.at((0, -1))
        if not HINT_ERRORS * error < _HOPELESS * counts.flux[0, -1]:
            return Step(Advice.MORE_SHOTS, is_final=True)
        if not has_had_time(self.series.config, int(counts.events[0, -1]), int(counts.shots[0, -1])):
            return Step(Advice.DEEPER, is_final=True)
        message = (
            f"the current is {value:.3g} and does not change with depth, so one start cannot tell whether it has "
            "settled or is stuck; add a start that is far from it, as in --starts hot,cold"
        )
        return Step(None, warnings=(RunWarning(WarningCode.ONE_START, message),), is_final=True)

    def warnings(self, rung: int) -> list[RunWarning]:
        if len(self.series.config.starts) > 1 or not self.scale:
            return []
        message = (
            "one start shows where it settles, and how fast. It cannot show that another start would settle there too, "
            "so a trap or a very slow mode would go unseen; add a start that is far from it, as in --starts hot,cold"
        )
        return [RunWarning(WarningCode.ONE_START, message)]

    def is_too_shallow_to_tell(self) -> bool:
        counts = self.series.counts
        return bool(counts.events[:, -1].sum() < _EVENTS_PER_SHOT * counts.shots[:, -1].sum())

    def _likeness(self) -> float:
        """The most by which the starts' first currents can differ, as a share of the flux."""
        counts = self.series.counts
        # The first rung by whose end about every other shot has had an event.
        rung = int(((counts.events.sum(axis=0) / np.maximum(counts.shots.sum(axis=0), 1)).cumsum() >= 0.4).argmax())
        gap, error, _ = self.series.gaps().at((..., rung))
        flux = counts.flux[:, rung].mean()
        return float(np.nan_to_num((gap + HINT_ERRORS * error).max() / flux, nan=np.inf)) if flux > 0 else np.inf


class LevelWithOneLedger(LevelCurrent):
    """For one start whose energy is a ledger, which must close too. Heat that flows on is a leak or a slow mode."""

    def __init__(self, current: Series, energy: EnergySeries) -> None:
        super().__init__(current)
        self._energy, self._is_level = energy, bool(self.passes[-1])
        # As with a measured energy, a drift of half of the limit counts, since no second start shows what is left.
        self.fails = np.abs(energy.heat.value[0]) - energy.heat_margins[0] > energy.limit / 2
        self.passes = self.passes & energy.is_closed[0]

    def falls_short(self) -> bool:
        return super().falls_short() or bool(self.fails[-1])

    def step(self, rung: int) -> Step:
        energy, counts = self._energy, self.series.counts
        heat, error, _ = energy.heat.at(0)
        if not (self._is_level and abs(heat[rung]) - HINT_ERRORS * error[rung] > energy.limit[rung] / 2):
            return super().step(rung)
        has_time = has_had_time(self.series.config, int(counts.events[0, rung]), int(counts.shots[0, rung]))
        if not (self.fails[rung] and has_time):
            return Step(Advice.DEEPER, is_final=True)
        (earlier, flow), errors = ((part / counts.steps)[rung - 1 : rung + 1] for part in (heat, error))
        change, margin = abs(flow - earlier), HINT_ERRORS * np.hypot(*errors)
        if change + margin >= _CONSTANT_FLOW * abs(flow):
            return Step(Advice.DEEPER if change > margin else Advice.MORE_SHOTS, is_final=True)
        message = (
            f"the ledger still moves by {flow:.3g} a step, and one start cannot tell a leak from a slow mode; measure "
            "the energy at the end of each shot, or add a start that is far from it, as in --starts hot,cold"
        )
        return Step(None, warnings=(RunWarning(WarningCode.ONE_START, message),), is_final=True)

    def warnings(self, rung: int) -> list[RunWarning]:
        """An open ledger has not settled, and its step has the words for that."""
        return [] if self.fails[rung] else super().warnings(rung)


class ClosedLedger(Comparison):
    """Passes where the heat in the rung's window is clearly within the energy's limit, for each ledger compared."""

    def __init__(self, energy: EnergySeries, current: LevelInDepth) -> None:
        self._energy, self._current = energy, current
        self._applies = bool(energy.is_compared.sum() > 1)
        self.passes = every_start(energy.is_closed[energy.is_compared]) | (not self._applies)
        self.fails = any_start(energy.is_open[energy.is_compared]) & self._applies

    def need(self, rung: int) -> Need | None:
        energy = self._energy
        if not (self._applies and energy.is_ledger.any()):
            return None
        heat = energy.heat.at((..., rung))
        closing = need_of(heat.value, heat.error, energy.heat_margins[:, rung], energy.limit[rung])
        return Need(*(np.where(energy.is_ledger, part, 0) for part in closing))

    def wants_depth(self, rung: int) -> bool:
        if not self._applies:
            return False
        energy = self._energy
        heat, half = energy.heat.at((energy.is_compared & energy.is_ledger, rung)), energy.limit[rung] / 2
        unlike, error, _ = energy.heat_gaps(energy.is_compared & energy.is_ledger).at((..., rung))
        # Heat that goes the same way from every start may be a leak, which a greater depth would only make worse.
        is_flowing = (np.abs(heat.value) - HINT_ERRORS * heat.error > half).any() and self._current.is_drifting(rung)
        return bool(is_flowing or self.fails[rung] or (unlike - HINT_ERRORS * error > half).any())

    def warnings(self, rung: int) -> list[RunWarning]:
        energy, leak_rung = self._energy, self._energy.counts.shown or 0
        if not energy.leaks:
            return []
        # What the record shows going out, noise has put in.
        heating = -float(np.nanmean(energy.heat.value[:, leak_rung])) / energy.counts.windows[leak_rung].steps
        cause = "the sampler's own error" if energy.config.noise_free else "noise"
        message = (
            f"something that is not recorded, such as {cause}, {'heats' if heating > 0 else 'cools'} the system by "
            f"{abs(heating):.3g} a step"
        )
        if energy.is_ledger.any():
            message += ", so the ledger gives no energy; measure the energy at the end of each shot"
        return [RunWarning(WarningCode.UNRECORDED_HEAT, message, values={"heating_per_step": heating})]


class NoLeak(Comparison):
    """Passes unless a start depends on a ledger that leaks, which gives no energy and can show no trap."""

    def __init__(self, energy: EnergySeries) -> None:
        self._is_void = energy.leaks and bool(energy.is_ledger.any())
        self.passes, self.fails = (np.full(len(energy.limit), flag) for flag in (not self._is_void, False))

    def is_lost(self, rung: int) -> bool:
        return self._is_void

    def is_ruled_out(self, rung: int) -> bool:
        return self._is_void
