"""What an ensemble that has not passed should do next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.guards.target import SETTLED, is_outside, off_target_warning
from monitor_service.rule.status import Advice, Checkpoint, RunWarning, WarningCode

# A sampler that has hardly started is level too, so its shots must have had time to relax. The slowest of the paper's
# cases, 7 fully connected qubits at β = 1.5, is within 1e-3 of its energy after 55 events; this asks for 64.
_RUNG_EVENTS_PER_SHOT = 32
# Even at δ = 1e-4, a working sampler has dozens of events by then.
_SILENT_STEPS = 1_000_000
_SILENT_SHOTS = 1000


class Recommendation(NamedTuple):
    """`advice` is None where nothing would help. `out_of_depth` says that only a depth beyond the budget might."""

    advice: Advice | None
    warnings: tuple[RunWarning, ...] = ()
    out_of_depth: bool = False


def advise(config: RunConfig, points: Sequence[Checkpoint | None], shots: int, next_depth: int) -> Recommendation:
    """From each rung's checkpoint, shallowest first, and the shots that reach the deepest."""
    deepest = points[-1] if points else None
    if deepest is None or not deepest.inner_radius or deepest.inner_radius <= config.tolerance / 2:
        return Recommendation(Advice.MORE_SHOTS)
    outside = is_outside(config, deepest)
    earlier = points[-3] if len(points) >= 3 else None
    level = earlier is not None and deepest.inner_radius >= SETTLED * (earlier.outer_radius or math.inf)
    if earlier is not None and level and deepest.window >= _RUNG_EVENTS_PER_SHOT * shots:
        floor = RunWarning(
            WarningCode.FLOOR,
            f"the distance is {earlier.distance:.3g} at a depth of {earlier.step:,} and {deepest.distance:.3g} at "
            f"{deepest.step:,}, so more depth does not help: the sampler has a floor, from noise or a wrong β, or it "
            "relaxes far more slowly than these shots can show",
            values={"floor": deepest.distance or 0.0},
        )
        if outside:
            return Recommendation(None, (floor, off_target_warning(config, deepest)))
        return Recommendation(Advice.MORE_SHOTS, (floor,))
    out_of_depth = config.max_depth is not None and next_depth > config.max_depth
    # Short shots may still be relaxing, so they are called off target only at the last depth, or when centred on -C.
    warning = off_target_warning(config, deepest)
    warnings = (warning,) if outside and (out_of_depth or (level and "sign_flipped" in warning.values)) else ()
    if out_of_depth:
        return Recommendation(Advice.MORE_SHOTS, warnings, out_of_depth=outside)
    return Recommendation(Advice.DEEPER, warnings)


def silence_warning(events: int, steps: int, shots: int) -> RunWarning | None:
    if events or steps < _SILENT_STEPS or shots < _SILENT_SHOTS:
        return None
    message = (
        f"{shots:,} shots of {steps:,} steps in all have had no event; check the decoding, the couplings and the rate"
    )
    return RunWarning(WarningCode.NO_EVENTS, message)
