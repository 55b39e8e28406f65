"""Rounds and rates of misreading, as a user spells them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.bath.pulses import FlatPulse, GaussianPulse, Pulse, ShapedPulse
from sampler_adapters.bath.rounds import Rounds, balanced_prior
from sampler_adapters.bath.splittings import FixedSplitting, Splittings, UniformSplittings
from sampler_adapters.bits.packed import Misread
from sampler_adapters.physics.numerics import checked_number

# The flat pulse's defaults are those of Farrell and others, arXiv:2605.26245.
_FLAT_DURATION, _FLAT_STRENGTH, _MOST_SPLITTING = 0.75, 1.75, 8.0
_GAUSSIAN_WIDTHS, _GAUSSIAN_STRENGTH = 6.0, 0.6


def named_rounds(
    beta: float,
    pulse: str | Callable[[Any], Any],
    *,
    duration: float | None,
    strength: float | None,
    envelope_width: float | None,
    max_splitting: float | None,
    splitting: float | None,
    rate_width: float | None,
    ancilla_state: str,
) -> Rounds:
    """The arguments are those of `Bath`."""
    if ancilla_state not in ("thermal", "ground"):
        raise InvalidInputError(
            f"ancilla_state is {ancilla_state!r}; it must be thermal or ground", field="ancilla_state"
        )
    if sum(each is not None for each in (max_splitting, splitting, rate_width)) > 1:
        raise InvalidInputError("give one of --max-splitting, --splitting and --rate-width", field="splitting")
    shape = _pulse(pulse, duration, strength, envelope_width)
    splittings: Splittings
    if splitting is not None:
        splittings = FixedSplitting(splitting)
    elif max_splitting is not None or (rate_width is None and not isinstance(shape, GaussianPulse)):
        splittings = UniformSplittings(_MOST_SPLITTING if max_splitting is None else max_splitting)
    else:
        splittings = balanced_prior(beta, shape.width if isinstance(shape, GaussianPulse) else np.inf, rate_width)
    return Rounds(beta=beta, shape=shape, splittings=splittings, is_thermal=ancilla_state == "thermal")


def _pulse(
    pulse: str | Callable[[Any], Any], duration: float | None, strength: float | None, width: float | None
) -> Pulse:
    if pulse == "gaussian":
        if width is None:
            width = 1.0 if duration is None else checked_number("duration", duration, 1e-9) / _GAUSSIAN_WIDTHS
        length = _GAUSSIAN_WIDTHS * checked_number("envelope_width", width, 1e-9) if duration is None else duration
        return GaussianPulse(length, _GAUSSIAN_STRENGTH if strength is None else strength, width)
    if width is not None:
        raise InvalidInputError("--envelope-width is for --pulse gaussian", field="envelope_width")
    size = _FLAT_DURATION if duration is None else duration, _FLAT_STRENGTH if strength is None else strength
    if callable(pulse):
        return ShapedPulse(*size, pulse)
    if pulse != "flat":
        raise InvalidInputError(f"pulse is {pulse!r}; it must be flat or gaussian", field="pulse")
    return FlatPulse(*size)


def given_misread(given: Any, ancillas: int) -> Misread:
    """From one rate, from those for 0 and for 1, or from a pair for each ancilla. None is no correction."""
    if given is None:
        return ()
    try:
        rates = np.broadcast_to(np.array(given.split(",") if isinstance(given, str) else given, float), (ancillas, 2))
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"misread is {given!r:.60}; give a rate, the two rates for 0 and for 1, backend or calibrate",
            field="misread",
        ) from None
    if (is_bad := ~((rates >= 0) & (rates < 0.5))).any():
        raise InvalidInputError(
            f"ancilla {is_bad.any(axis=1).argmax()} is misread at a rate of {rates[is_bad][0]:g}; only one from 0 to "
            "below 0.5 can be corrected",
            field="misread",
        )
    return tuple(map(tuple, rates.tolist())) if rates.any() else ()
