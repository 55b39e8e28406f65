"""From an energy error to the tolerance that delivers it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import InvalidInputError, RunConfig
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.evolution.dynamics import Floor
from sampler_adapters.physics.evolution.relaxation import lindblad_model
from sampler_adapters.physics.numerics import Values, check_fraction, check_positive
from sampler_adapters.sampler import Sampler
from sampler_adapters.samplers.simulator import Simulator
from sampler_adapters.simulator.floor import simulator_floor
from sampler_adapters.studies.cost import (
    Cost,
    exchange_window,
    expected_costs,
)
from sampler_adapters.studies.relaxing import exact_channel
from sampler_adapters.studies.transient import Transient, estimated_floor

_DEFAULT_TOLERANCE: float = RunConfig.model_fields["tolerance"].default


class Note(NamedTuple):
    """Something that a user should know: a `code` for programs and a `message` for people."""

    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What `calibrate` finds. Where the energy error is out of reach, `obstacle` says why and `config` is None.

    Attributes:
        start_energy_error: The starting state's energy less the Gibbs energy.
        start_distance: The starting state's D_Λ.
        calibrated_covariance: Λ_cal, the metric of the tolerance.
        floor: The sampler's floor at this δ. With `floor_estimated`, it is an estimate with a margin.
        config: The target, the tolerance and Λ_cal. It serves a chain as it is.
        least_depth: The steps from which the energy error stays as asked.
        chain: The expected cost of a chain.
        ensemble: The expected cost of an ensemble that starts at the cost's `depth`.
        delta_needed: A δ that clears the floor, if the floor is the obstacle.
    """

    start_energy_error: float
    start_distance: float
    calibrated_covariance: Values
    floor: Floor
    floor_estimated: bool
    warnings: tuple[Note, ...]
    obstacle: Note | None = None
    config: RunConfig | None = None
    least_depth: int | None = None
    chain: Cost | None = None
    ensemble: Cost | None = None
    delta_needed: float | None = None

    @property
    def ensemble_config(self) -> RunConfig | None:
        if self.config is None or self.ensemble is None:
            return None
        return self.config.replace(kind="ensemble", base_depth=self.ensemble.depth)


def calibrate(
    lindbladian: Lindbladian | Sampler,
    energy_error: float,
    *,
    delta: float = 0.01,
    start: Any = None,
    covariance: ArrayLike | None = None,
) -> Calibration:
    """The largest tolerance at which an ensemble's sufficient depth has this energy error, whatever its base depth.

    That tolerance is the least distance of any window (t/2, t] that ends beyond the error. The sampler's bias is taken
    off the error first, and its floor off the distance.

    Args:
        lindbladian: A `Sampler` on a small system, or the generator that a simulated one follows.
        energy_error: The most by which the mean energy may differ from the Gibbs energy.
        delta: With a generator, the Lindblad time δ of a step. A sampler has its own step.
        start: A state vector or a density matrix, or for a sampler any of its starts. The default is maximally mixed.
        covariance: Λ_cal, as from `record_covariance`. The default is the exact Λ*.

    Returns:
        The settings with their cost, or what stands in the way.

    >>> from sampler_adapters.physics import ising
    >>> round(calibrate(Lindbladian(ising(3), beta=1), 0.05).config.tolerance, 3)
    0.032
    """
    check_positive("energy_error", energy_error)
    check_fraction("delta", delta)
    if isinstance(lindbladian, Sampler) and start is not None:
        start = lindbladian.start(start).dense
    if isinstance(lindbladian, Simulator):
        delta, lindbladian = lindbladian.delta, lindbladian.lindbladian
    return _Calibrator(lindbladian, float(energy_error), float(delta), start, covariance).result()


class _Calibrator:
    def __init__(
        self,
        source: Lindbladian | Sampler,
        error: float,
        delta: float,
        start: ArrayLike | None,
        given: ArrayLike | None,
    ) -> None:
        # A channel's unit of time is its step, which cannot be made smaller.
        self._has_delta = isinstance(source, Lindbladian)
        if isinstance(source, Lindbladian):
            model, floor = lindblad_model(source), simulator_floor(source, delta=delta)
        else:
            model, floor, delta = exact_channel(source).model(source.settings), source.floor, 1.0
        self._model, self._error, self._delta = model, error, delta
        exact = model.marginal_covariance
        settings = {name: value for name, value in model.settings.items() if name != "labels"}
        self._config = RunConfig(**settings)
        self._covariance = exact if given is None else np.asarray(given, float)
        if given is not None or _whitening(exact).shape[1] == 2:
            self._config = self._config.replace(calibrated_covariance=self._covariance.tolist())
        self._metric = _whitening(self._covariance)
        self._spreads = np.sqrt(np.abs(np.linalg.eigvalsh(self._metric.T @ exact @ self._metric)))
        self._noise = float(self._spreads.max(initial=0))

        # Rounding in the evolution shows below this.
        self._resolution = 1e-8 * float(np.ptp(model.energies))
        precision = max(min(error / 100, 1e5 * self._resolution), self._resolution, 1e-300)
        self._transient = Transient(model, start, precision)
        self._distances = np.linalg.norm(self._transient.displacements @ self._metric, axis=1)
        self._estimated = floor is None
        if floor is None:
            assert isinstance(source, Lindbladian)
            mixed = self._transient if start is None else Transient(model, None, precision)
            self._floor = estimated_floor(source, delta, mixed, self._metric)
        else:
            self._floor = floor._replace(distance=floor.distance * self._noise)

    def result(self) -> Calibration:
        found = Calibration(
            start_energy_error=float(self._transient.energy_errors[0]),
            start_distance=float(self._distances[0]),
            calibrated_covariance=self._covariance,
            floor=self._floor,
            floor_estimated=self._estimated,
            warnings=self._warnings(None),
        )
        if obstacle := self._obstacle_at_any_delta():
            return replace(found, obstacle=obstacle)
        tolerance, time = self._match(1.0)
        if tolerance <= self._floor.distance:
            return self._below_floor(found)
        config = self._config.replace(tolerance=tolerance)
        chain, ensemble = self._costs(config, time, 1.0)
        found = replace(found, least_depth=math.ceil(time / self._delta), chain=chain, ensemble=ensemble)
        if self._fits(ensemble):
            return replace(found, config=config, warnings=self._warnings(tolerance))
        if tolerance < 2 * self._floor.distance:
            return self._below_floor(found)
        message = (
            f"it takes a tolerance of {tolerance:.2g}, and so about {ensemble.events:.1e} events in "
            f"{ensemble.steps:.1e} steps, which is more than a run may hold; ask for less"
        )
        return replace(found, obstacle=Note("too_costly", message))

    def _match(self, scale: float) -> tuple[float, float]:
        """The tolerance, and the time from which the error holds, at `scale` times δ. The floor is linear in δ."""
        allowed, floor = self._error - scale * abs(self._floor.energy_error), scale * self._floor.distance
        if allowed <= abs(self._transient.energy_errors[-1]):
            return 0.0, math.inf
        miss = self._transient.nearest_miss(allowed, self._metric)
        return (max(_DEFAULT_TOLERANCE, 4 * floor), 0.0) if miss is None else (miss[0] - floor, miss[1])

    def _costs(self, config: RunConfig, time: float, scale: float) -> tuple[Cost, Cost]:
        return expected_costs(
            self._model,
            config,
            self._transient,
            self._distances,
            delta=scale * self._delta,
            floor=scale * self._floor.distance,
            noise=self._noise,
            time=time,
        )

    def _fits(self, cost: Cost) -> bool:
        """A budget is valid just when it is within the monitor's limits."""
        try:
            self._config.replace(max_events=cost.events, max_steps=cost.steps)
        except InvalidInputError:
            return False
        return True

    def _obstacle_at_any_delta(self) -> Note | None:
        left = abs(float(self._transient.energy_errors[-1]))
        if left >= max(self._error, self._resolution):
            return Note(
                "conserved_quantity",
                f"the energy error is still {left:.3g} at a time of {self._transient.times[-1]:.1e}: the "
                "couplings conserve a quantity, or nearly; add couplings that change it, or start elsewhere",
            )
        if self._error <= self._resolution:
            return Note("too_costly", f"an error below {self._resolution:.1e} is beyond any run; ask for less")
        if not self._noise or exchange_window(self._model) == math.inf:
            return Note(
                "no_energy_exchange",
                "the record is hardly wider than that of a sampler that exchanges no energy, so the monitor would "
                "never stop; lower σ_E, or check the couplings",
            )
        miss = self._transient.nearest_miss(self._error, self._metric)
        if miss is not None and miss[0] < 1e-9:
            return Note("blind_record", "the record is on target at a depth where the energy is not; start elsewhere")
        return None

    def _below_floor(self, found: Calibration) -> Calibration:
        message = (
            f"the sampler's floor leaves no room: its stationary energy is off by {self._floor.energy_error:+.2g}, "
            f"at a distance of {self._floor.distance:.2g}"
        )
        if not self._has_delta:
            return replace(found, obstacle=Note("below_floor", f"{message}; a weaker, longer pulse or step lowers it"))
        message = f"at δ = {self._delta:g} {message}"
        for delta in (float(f"{digit}e-{power}") for power in range(1, 16) for digit in (5, 2, 1)):
            scale = delta / self._delta
            tolerance, time = self._match(scale)
            # A δ that only just clears the floor would cost far more than one with room to spare.
            if scale < 1 and tolerance >= 4 * scale * self._floor.distance and tolerance > 0:
                cost = self._costs(self._config.replace(tolerance=tolerance), time, scale)[1]
                message += f"; δ = {delta:g} would clear it, at about {cost.events:.1e} events"
                message += "" if self._fits(cost) else ", which is more than a run may hold"
                return replace(found, obstacle=Note("below_floor", message), delta_needed=delta)
        return replace(found, obstacle=Note("below_floor", message))

    def _warnings(self, tolerance: float | None) -> tuple[Note, ...]:
        errors, distance = np.abs(self._transient.energy_errors), self._distances[0]
        warnings = []
        if errors[0] <= self._error:
            message = f"the starting state is already within {self._error:g} of the Gibbs energy"
            if self._match(1.0)[1] == 0:
                message += ", and stays so: any tolerance will do, and this one is not calibrated"
            warnings.append(Note("start_within_error", message))
        inside = f"the starting state, at a distance of {distance:.3g}, is already inside the"
        if tolerance is not None and distance <= tolerance:
            warnings.append(Note("start_inside_tolerance", f"{inside} tolerance, so a stop shows no relaxation"))
        elif distance <= _DEFAULT_TOLERANCE:
            message = f"{inside} default tolerance, {_DEFAULT_TOLERANCE:g}, with an energy error of {errors[0]:.3g}"
            warnings.append(Note("start_inside_default", message))
        if self._config.calibrated_covariance is None:
            warnings.append(Note("singular_covariance", "Λ* is singular, so the monitor is left to estimate Λ itself"))
        elif not 2 / 3 < self._spreads.min() <= self._noise < 3 / 2:
            message = "Λ_cal is far from this model's Λ*: the record may be short, unsettled, or another sampler's"
            warnings.append(Note("covariance_mismatch", message))
        return tuple(warnings)


def _whitening(covariance: Values) -> Values:
    """Columns that take a displacement to units of spread, one for each direction that has variance."""
    scale = np.sqrt(covariance.diagonal())
    if not scale.all():
        return np.zeros((2, 0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-9
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])
