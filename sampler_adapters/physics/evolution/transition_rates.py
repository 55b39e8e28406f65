"""Transition rates γ, as functions of u = ω - C and β. Each obeys γ(-u) = e^(βu) γ(u), the paper's Eq. (13)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, logsumexp

from monitor_service import InvalidInputError
from monitor_service.model.rates import log_gaussian, log_metropolis
from sampler_adapters.physics.numerics import Values

_TABLE_ERROR, _MOST_TABLE_POINTS, _LEAST_LOG = 3e-4, 2000, -600.0


@dataclass(frozen=True)
class Rate:
    """A rate. The functions of this module make one.

    Attributes:
        description: The rate's name and parameters.
        log: ln γ as a function of (u, β, C), which keeps the far tails that a cold system lives on.
        name: The rate's name in `RunConfig.rate`.
        width: The Gaussian rate's σ_γ.
    """

    description: str
    log: Callable[[Values, float, float], Values]
    name: str = "custom"
    width: float | None = None


def metropolis() -> Rate:
    """γ = exp(-β max(u, 0)), the paper's Eq. (7).

    Returns:
        The rate, for a `Lindbladian` or a `Simulator`.
    """
    return Rate("Metropolis", _log_metropolis, "metropolis")


def gaussian(width: float) -> Rate:
    """γ = exp(-(ω + ω_γ)² / 2σ_γ²), the paper's Eq. (8), with ω_γ = β(σ_γ² + σ_E²)/2 as detailed balance needs.

    Args:
        width: σ_γ.

    Returns:
        The rate, for a `Lindbladian` or a `Simulator`.
    """
    _check_width(width)
    return Rate(f"Gaussian of width {width:g}", partial(_log_gaussian, width), "gaussian", width)


def gaussian_mixture(widths: Sequence[float], weights: Sequence[float] | None = None) -> Rate:
    """The weighted mean of Gaussian rates.

    Args:
        widths: The σ_γ of each.
        weights: Any positive numbers. They are equal by default.

    Returns:
        The rate, for a `Lindbladian` or a `Simulator`.
    """
    shares = np.ones(len(widths)) if weights is None else np.asarray(weights, float)
    if not len(widths) or shares.shape != (len(widths),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise InvalidInputError("a mixture needs one or more widths, and a positive weight for each", field="rate")
    for width in widths:
        _check_width(width)
    shares = shares / shares.sum()
    terms = " + ".join(f"{share:.3g} × {width:g}" for width, share in zip(widths, shares, strict=True))
    return Rate(f"Gaussian mixture of widths {terms}", partial(_log_mixture, tuple(widths), shares))


def glauber(width: float) -> Rate:
    """A smooth step from 1 to exp(-βu), which is Metropolis as `width` goes to 0.

    It is the mixture of all Gaussian rates wider than w = `width`, with the weight β dσ_γ / √(2π):
    γ = Φ(-u/w - βw/2) + exp(-βu) Φ(u/w - βw/2).

    Args:
        width: w.

    Returns:
        The rate, for a `Lindbladian` or a `Simulator`.
    """
    _check_width(width)
    return Rate(f"Glauber-like of width {width:g}", partial(_log_glauber, width))


def custom_rate(function: Callable[[Values], ArrayLike], description: str = "custom") -> Rate:
    """A user's γ(ω), for arrays of ω. A `Lindbladian` checks it against the reflection identity at its β and σ_E.

    Args:
        function: γ for an array of ω, from 0 to 1.
        description: The rate's name in a run's tags.

    Returns:
        The rate, for a `Lindbladian` or a `Simulator`.
    """
    return Rate(description, partial(_log_custom, function))


def named_rate(name: str | None = None, width: float | None = None, mixture: str | None = None) -> Rate:
    """A rate as the commands spell it. `mixture` is as in "0.5:1,2:3", with a weight after each width."""
    name = name or ("mixture" if mixture else "metropolis")
    if name not in ("metropolis", "gaussian", "glauber", "mixture"):
        raise InvalidInputError(f"rate is {name!r}; give --rate metropolis, gaussian, glauber or mixture", field="rate")
    if width is not None and name not in ("gaussian", "glauber"):
        raise InvalidInputError("--rate-width is for --rate gaussian or glauber", field="rate_width")
    if (name == "mixture") != (mixture is not None):
        raise InvalidInputError("--rate mixture and --rate-mixture WIDTH:WEIGHT,... go together", field="rate")
    if name == "metropolis":
        return metropolis()
    if mixture is None:
        return (gaussian if name == "gaussian" else glauber)(1.0 if width is None else width)
    try:
        parts = [part.partition(":") for part in mixture.split(",")]
        widths, weights = [float(part[0]) for part in parts], [float(part[2] or 1) for part in parts]
    except ValueError:
        raise InvalidInputError("--rate-mixture must be WIDTH:WEIGHT,..., such as 0.5:1,2:3", field="rate") from None
    return gaussian_mixture(widths, weights)


def check_reflection(rate: Rate, u: Values, beta: float, center: float) -> None:
    """Refuse a rate that breaks the identity at these u >= 0. The Gibbs state would not be stationary under it."""
    above, below = rate.log(u, beta, center), rate.log(-u, beta, center)
    # Where γ(u) should underflow, a user's function cannot be held to it.
    expected = np.maximum(below - beta * u, -600)
    wrong = np.abs(np.maximum(above, -600) - expected) > 1e-6
    if wrong.any():
        at = int(wrong.argmax())
        raise InvalidInputError(
            f"the rate breaks γ(C - u) = exp(βu) γ(C + u), with C = {center:g}: at u = {u[at]:.4g}, γ(C + u) is "
            f"{math.exp(above[at]):.6g}, and should be {math.exp(expected[at]):.6g}",
            field="rate",
        )


# These are not closures, so that a sampler which holds one can be pickled.
def _log_metropolis(u: Values, beta: float, _: float) -> Values:
    return log_metropolis(u, beta)


def _log_gaussian(width: float, u: Values, beta: float, _: float) -> Values:
    return log_gaussian(u, beta, width)


def _log_mixture(widths: Sequence[float], shares: Values, u: Values, beta: float, _: float) -> Values:
    pairs = zip(widths, shares, strict=True)
    parts = [math.log(share) + log_gaussian(u, beta, width) for width, share in pairs]
    return np.asarray(logsumexp(parts, axis=0))


def _log_glauber(width: float, u: Values, beta: float, _: float) -> Values:
    shift = beta * width / 2
    return np.asarray(np.logaddexp(log_ndtr(-u / width - shift), log_ndtr(u / width - shift) - beta * u))


def _log_custom(function: Callable[[Values], ArrayLike], u: Values, _: float, center: float) -> Values:
    with np.errstate(all="ignore"):
        values = np.asarray(function(center + u))
    if values.shape != u.shape or values.dtype.kind not in "iuf":
        raise InvalidInputError("the rate must give a real number for each omega of an array", field="rate")
    if (bad := ~((values >= 0) & (values <= 1 + 1e-12))).any():
        raise InvalidInputError(
            f"the rate is {values[bad][0]:.6g} at omega = {center + u[bad][0]:.6g}; it must lie from 0 to 1",
            field="rate",
        )
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values), float)


def _check_width(width: float) -> None:
    if not isinstance(width, Real) or not 1e-30 <= width <= 1e30:
        raise InvalidInputError(f"the rate's width is {width!r}; it must be positive", field="rate_width")


def tabulate(log_rate: Callable[[Values], Values], low: float, high: float) -> tuple[tuple[float, float], ...]:
    """A rate as `RunConfig.rate_table` takes it: pairs of ω and γ, so close that ln γ is straight between them."""
    omega = np.linspace(low, high, 33)
    while True:
        logs = np.maximum(log_rate(omega), _LEAST_LOG)
        middles = (omega[:-1] + omega[1:]) / 2
        misses = np.abs(np.maximum(log_rate(middles), _LEAST_LOG) - (logs[:-1] + logs[1:]) / 2)
        # Far down its tails a rate has no events, and need not be as exact.
        allowed = _TABLE_ERROR * (1 + (logs.max() - np.maximum(logs[:-1], logs[1:])) ** 2 / 10)
        is_rough = (misses > allowed) & (np.diff(omega) > 1e-9 * (high - low))
        if not is_rough.any() or len(omega) + is_rough.sum() > _MOST_TABLE_POINTS:
            # Rounded, so that another machine's last digits do not make it another configuration.
            pairs = zip(omega.tolist(), np.exp(logs).tolist(), strict=True)
            return tuple((float(f"{at:.12g}"), float(f"{gamma:.9g}")) for at, gamma in pairs)
        omega = np.sort(np.concatenate([omega, middles[is_rough]]))
