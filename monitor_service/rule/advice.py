"""What an ensemble that has not passed should do next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from monitor_service.rule.config import RunConfig
from monitor_service.rule.guards.target import SETTLED, TemperatureReading, is_nearer, is_outside, off_target_warning
from monitor_service.rule.status import Advice, Checkpoint, RunWarning, WarningCode

# A sampler that has hardly started is level too, so its shots must have had time to relax. The slowest of the paper's
# cases, 7 fully connected qubits at β = 1.5, is within 1e-3 of its energy after 55 events; this asks for 64.
_RUNG_EVENTS_PER_SHOT = 32
# A large system needs more: each of its jumps must have had its turns.
_RUNG_EVENTS_PER_LABEL = 2
# Even at δ = 1e-4, a working sampler has dozens of events by then.
_SILENT_STEPS = 1_000_000
_SILENT_SHOTS = 1000


class Recommendation(NamedTuple):
    """`advice` is None where nothing would help. `out_of_depth` says that only a depth beyond the budget might."""

    advice: Advice | None
    warnings: tuple[RunWarning, ...] = ()
    out_of_depth: bool = False


def has_had_time(config: RunConfig, events: int, shots: int) -> bool:
    """Whether shots with this many events in their last half are long enough for a level record to mean anything."""
    return events >= max(_RUNG_EVENTS_PER_SHOT, _RUNG_EVENTS_PER_LABEL * len(config.labels)) * shots


def advise(
    config: RunConfig, points: Sequence[Checkpoint | None], shots: int, next_depth: int, reading: TemperatureReading
) -> Recommendation:
    """From each rung's checkpoint, shallowest first, and the shots that reach the deepest."""
    *_, earlier, previous, deepest = None, None, None, *points
    if deepest is None or not deepest.inner_radius or deepest.inner_radius <= config.tolerance / 2:
        return Recommendation(Advice.MORE_SHOTS)
    outside = is_outside(config, deepest)
    level = earlier is not None and deepest.inner_radius >= SETTLED * (earlier.outer_radius or math.inf)
    is_cooling = any(
        before is not None and is_nearer(deepest, before) for before in (previous, None if level else earlier)
    )
    if earlier is not None and level and not is_cooling and has_had_time(config, deepest.window, shots):
        floor = RunWarning(
            WarningCode.FLOOR,
            f"the distance is {earlier.distance:.3g} at a depth of {earlier.step:,} and {deepest.distance:.3g} at "
            f"{deepest.step:,}, so more depth does not help: the sampler has a floor, from noise or a wrong β, or it "
            "relaxes far more slowly than these shots can show",
            values={"floor": deepest.distance or 0.0},
        )
        if outside:
            return Recommendation(None, (floor, off_target_warning(config, deepest, reading)))
        return Recommendation(Advice.MORE_SHOTS, (floor,))

    out_of_depth = config.max_depth is not None and next_depth > config.max_depth
    # Short shots may still be relaxing, so they are called off target only at the last depth, or when centred on -C.
    warnings: tuple[RunWarning, ...] = ()
    if outside and out_of_depth and (is_cooling or not (level or has_had_time(config, deepest.window, shots))):
        warnings = (still_relaxing_warning(deepest.step or 0),)
    elif outside and (out_of_depth or level):
        warning = off_target_warning(config, deepest, reading)
        warnings = (warning,) if out_of_depth or "sign_flipped" in warning.values else ()
    if out_of_depth:
        return Recommendation(Advice.MORE_SHOTS, warnings, out_of_depth=outside)
    return Recommendation(Advice.DEEPER, warnings)


def still_relaxing_warning(depth: int) -> RunWarning:
    message = f"at a depth of {depth:,} the sampler may still be on its way to equilibrium; raise --max-depth"
    return RunWarning(WarningCode.STILL_RELAXING, message)


def silence_warning(events: int, steps: int, shots: int) -> RunWarning | None:
    if events or steps < _SILENT_STEPS or shots < _SILENT_SHOTS:
        return None
    message = (
        f"{shots:,} shots of {steps:,} steps in all have had no event; check the decoding, the couplings and the rate"
    )
    return RunWarning(WarningCode.NO_EVENTS, message)
