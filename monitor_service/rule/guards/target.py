"""A record that settles away from its target, and what it says about the cause."""

import math
from collections.abc import Callable

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import Checkpoint, RunWarning, Temperature, WarningCode
from monitor_service.rule.guards import Evidence, Guard

#: Gives a record's temperature, where the run takes one. It is called only when a warning needs it.
TemperatureReading = Callable[[], Temperature | None] | None

_FEWEST_EVENTS = 1000
# A large system hardly changes until each of its jumps has had some turns.
_EVENTS_PER_LABEL = 30
# A transient's distance at least halves when the record doubles. One that keeps this share has settled.
SETTLED = 0.7


def is_outside(config: RunConfig, point: Checkpoint) -> bool:
    """Whether the confidence region lies wholly outside the tolerance."""
    if config.box_tolerances is None:
        return point.inner_radius is not None and point.inner_radius > config.tolerance
    offsets = (abs(point.mean[0] - config.target_center), abs(point.mean[1]))
    return any(offsets[i] - point.half_widths[i] > config.box_tolerances[i] for i in (0, 1))


def is_nearer(point: Checkpoint, earlier: Checkpoint) -> bool:
    """Whether the record is clearly nearer to the target than it was, as it is while a sampler is still cooling."""
    return point.outer_radius is not None and point.outer_radius < (earlier.inner_radius or 0.0)


class OffTargetGuard(Guard):
    """A chain is off target once its region has stayed outside, and come no nearer, while its record doubled.

    Args:
        one_look: The record is judged once. There is then no history, and no repeated looks to allow for.
        reading: Gives the chain's temperature.

    Attributes:
        standing: Whether it is, at the last checkpoint seen.
    """

    def __init__(self, config: RunConfig, reading: TemperatureReading, *, one_look: bool) -> None:
        self.standing = False
        self._config, self._reading, self._one_look = config, reading, one_look
        self._fewest_events = max(_FEWEST_EVENTS, _EVENTS_PER_LABEL * len(config.labels))
        self._since: Checkpoint | None = None

    def observe(self, evidence: Evidence) -> None:
        point, since = evidence.point, self._since
        if point is None or point.distance is None or not is_outside(self._config, point):
            self._since, self.standing = None, False
            return
        if since is None or point.distance < SETTLED * (since.distance or 0.0) or is_nearer(point, since):
            self._since = since = point
        self.standing = self._one_look or point.window >= max(2 * since.window, self._fewest_events)

    def warning(self, evidence: Evidence) -> RunWarning | None:
        return (
            off_target_warning(self._config, evidence.point, self._reading)
            if self.standing and evidence.point
            else None
        )


def off_target_warning(config: RunConfig, point: Checkpoint, reading: TemperatureReading) -> RunWarning:
    center, mean, error = config.target_center, point.mean[0], point.half_widths[0]
    values = {"energy_flow": mean - center, "energy_flow_error": error}
    parts = [f"the record stays outside the tolerance, at a distance of {point.distance:.3g}"]
    if abs(mean - center) > error:
        direction = "into" if mean > center else "out of"
        parts.append(
            f"its mean is {mean:.4g} ± {error:.2g}, not {center:.4g}: a net flow of energy {direction} the system"
        )
    else:
        parts.append(f"its mean fits C, but it is skewed towards {'high' if point.mean[1] > 0 else 'low'} omega")
    variance = (config.resolution or 0.0) ** 2
    # The mean alone points the wrong way for a state that is out of equilibrium: a hot one reads colder.
    if variance and _is_symmetric(point, center, must_rule_out_tilt=config.log_rate is not None):
        values |= {"implied_beta": -2 * mean / variance, "implied_beta_error": 2 * error / variance}
        parts.append(f"it is symmetric, as a sampler built for β = {values['implied_beta']:.3g} would leave it")
    elif (temperature := reading() if reading else None) is not None:
        values |= _implied(temperature)
        parts.append(_reads(config, temperature))
    if variance and config.log_rate is None:
        parts.append("name the sampler's rate, with --rate, to read its temperature")
    if mean * center < 0 and abs(mean + center) <= max(1.5 * error, 0.1 * abs(center)):
        values["sign_flipped"] = 1.0
        parts.append(
            "it is centred on -C, so the sign of omega is flipped: it must be positive when the system gains energy"
        )
    return RunWarning(WarningCode.OFF_TARGET, "; ".join(parts), values=values)


def too_far_warning(config: RunConfig, temperature: Temperature | None) -> RunWarning:
    """For the goal `temperature` with one start, which cannot show that the sampler is steady."""
    seen = "it is too far off to be read" if temperature is None else _reads(config, temperature)
    return RunWarning(
        WarningCode.OFF_TARGET,
        f"the temperature stays outside the tolerance: {seen}; with a hot and a cold start, the run could say whether "
        "it has settled there",
        values={} if temperature is None else _implied(temperature),
    )


def _is_symmetric(point: Checkpoint, center: float, *, must_rule_out_tilt: bool) -> bool:
    """Whether the record is symmetric about its own mean, as that of a sampler built for another β is.

    A state at another temperature tilts the record instead, which skews it by its shift times κ₄ / κ₂.
    """
    shift, third = point.mean[0] - center, point.mean[1]
    (variance, cross), _ = point.marginal_covariance
    skew = third - 3 * shift * variance - shift**3
    fourth = cross + shift * third - 4 * shift * skew - 6 * shift**2 * variance - shift**4
    (first_first, first_third), (_, third_third) = point.long_run_covariance
    slope = 3 * (variance + shift**2)
    error = math.sqrt(max(third_third - 2 * slope * first_third + slope**2 * first_first, 0) / point.window)
    # The variance has an error too.
    margin = 3 * math.hypot(error, 3 * shift * math.sqrt(max(fourth - variance**2, 0) / point.window))
    tilt = shift * (fourth - 3 * variance**2) / variance if variance else 0.0
    return abs(skew) <= margin and (not must_rule_out_tilt or abs(skew - tilt) > margin)


def _implied(temperature: Temperature) -> dict[str, float]:
    ends = [end for end in (temperature.low, temperature.high) if end is not None]
    return {
        "implied_beta": temperature.beta,
        "implied_beta_error": max(abs(end - temperature.beta) for end in ends or [temperature.beta]),
    }


def _reads(config: RunConfig, temperature: Temperature) -> str:
    return f"it reads β = {temperature.beta:.3g}, where the configuration has {config.beta:g}"
