"""A record that settles away from its target, and what it says about the cause."""

from monitor_service.rule.config import RunConfig
from monitor_service.rule.guards.guard import Evidence, Guard
from monitor_service.rule.status import Checkpoint, RunWarning, WarningCode

_FEWEST_EVENTS = 1000
# A transient's distance at least halves when the record doubles. One that keeps this share has settled.
SETTLED = 0.7


def is_outside(config: RunConfig, point: Checkpoint) -> bool:
    """Whether the confidence region lies wholly outside the tolerance."""
    if config.box_tolerances is None:
        return point.inner_radius is not None and point.inner_radius > config.tolerance
    offsets = (abs(point.mean[0] - config.target_center), abs(point.mean[1]))
    return any(offsets[i] - point.half_widths[i] > config.box_tolerances[i] for i in (0, 1))


class OffTargetGuard(Guard):
    """A chain is off target once its region has stayed outside, and come no nearer, while its record doubled.

    Args:
        one_look: The record is judged once. There is then no history, and no repeated looks to allow for.

    Attributes:
        standing: Whether it is, at the last checkpoint seen.
    """

    def __init__(self, config: RunConfig, *, one_look: bool) -> None:
        self._one_look = one_look
        self.standing = False
        self._config = config
        self._since: tuple[int, float] | None = None

    def observe(self, evidence: Evidence) -> None:
        point = evidence.point
        if point.distance is None or not is_outside(self._config, point):
            self._since, self.standing = None, False
            return
        if self._since is None or point.distance < SETTLED * self._since[1]:
            self._since = (point.window, point.distance)
        self.standing = self._one_look or point.window >= max(2 * self._since[0], _FEWEST_EVENTS)

    def warning(self, evidence: Evidence) -> RunWarning | None:
        return off_target_warning(self._config, evidence.point) if self.standing else None


def off_target_warning(config: RunConfig, point: Checkpoint) -> RunWarning:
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
    if variance := (config.resolution or 0.0) ** 2:
        values |= {"implied_beta": -2 * mean / variance, "implied_beta_error": 2 * error / variance}
        implied = f"{values['implied_beta']:.3g} ± {values['implied_beta_error']:.2g}"
        parts.append(f"its centre implies β = {implied}, where the configuration has {config.beta:g}")
    if mean * center < 0 and abs(mean + center) <= max(1.5 * error, 0.1 * abs(center)):
        values["sign_flipped"] = 1.0
        parts.append(
            "it is centred on -C, so the sign of omega is flipped: it must be positive when the system gains energy"
        )
    return RunWarning(WarningCode.OFF_TARGET, "; ".join(parts), values=values)
