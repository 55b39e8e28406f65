"""The parameters of a round: its pulse, the prior of its splittings, and how a user spells them."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from monitor_service import InvalidInputError
from sampler_adapters.bits.manifest import Misread
from sampler_adapters.physics.evolution.transition_rates import tabulate
from sampler_adapters.physics.numerics import Values, checked_number

_SHAPE_POINTS = 1000


class Pulse(ABC):
    """A pulse of some strength α and duration."""

    def __init__(self, duration: float, strength: float) -> None:
        self.duration = checked_number("duration", duration, 1e-9)
        self.strength = checked_number("strength", strength, 1e-9)

    @abstractmethod
    def areas(self, slices: int) -> Values:
        """α f(t) dt at the middle of each of some equal slices."""


class FlatPulse(Pulse):
    """f = 1/√T, for the duration T."""

    def areas(self, slices: int) -> Values:
        return np.full(slices, self.strength * math.sqrt(self.duration) / slices)

    def __str__(self) -> str:
        return f"flat pulse, T = {self.duration:g}, α = {self.strength:g}"


class GaussianPulse(Pulse):
    """f ∝ exp(-t² / 4σ²), about the middle of the round, with σ the `width`. It resolves σ_E = 1/2σ."""

    def __init__(self, duration: float, strength: float, width: float) -> None:
        super().__init__(duration, strength)
        self.width = checked_number("envelope_width", width, 1e-9)

    def areas(self, slices: int) -> Values:
        dt, width = self.duration / slices, self.width
        times = dt * (np.arange(slices) - (slices - 1) / 2)
        return np.exp(-((times / width) ** 2) / 4) * (self.strength * dt / math.sqrt(width * math.sqrt(2 * math.pi)))

    def __str__(self) -> str:
        return f"Gaussian pulse, σ = {self.width:g}, T = {self.duration:g}, α = {self.strength:g}"


class ShapedPulse(Pulse):
    """f is in proportion to `shape`, a real function of an array of times from 0 to the duration."""

    def __init__(self, duration: float, strength: float, shape: Callable[[Values], ArrayLike]) -> None:
        super().__init__(duration, strength)
        self._shape = shape
        self._samples = self._at_middles(_SHAPE_POINTS)
        self._norm = math.sqrt(self.duration * (self._samples**2).mean())
        if not self._norm:
            raise InvalidInputError("the pulse is zero throughout", field="pulse")

    def areas(self, slices: int) -> Values:
        return self._at_middles(slices) * (self.strength * self.duration / slices / self._norm)

    def __str__(self) -> str:
        digest = hashlib.sha256((self._samples / self._norm).round(6).tobytes()).hexdigest()[:8]
        return f"pulse {digest}, T = {self.duration:g}, α = {self.strength:g}"

    def _at_middles(self, count: int) -> Values:
        values = np.asarray(self._shape((np.arange(count) + 0.5) * self.duration / count))
        if values.shape != (count,) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InvalidInputError("the pulse must give a finite real number for each time of an array", field="pulse")
        return values.astype(float)


Shape = int | tuple[int, ...]


class Splittings(ABC):
    """A prior. `reach` is an |Ω| that is hardly ever exceeded."""

    reach: float

    @abstractmethod
    def draw(self, shape: Shape, rng: np.random.Generator) -> Values: ...

    @abstractmethod
    def log_density(self, frequency: Values) -> Values | None:
        """ln g(Ω) of the prior g, up to a constant. None if the prior has no density."""


class GaussianSplittings(Splittings):
    def __init__(self, center: float, width: float) -> None:
        self.center, self.width = center, checked_number("rate_width", width, 1e-9)
        self.reach = abs(center) + 5 * self.width

    def draw(self, shape: Shape, rng: np.random.Generator) -> Values:
        return rng.normal(self.center, self.width, shape)

    def log_density(self, frequency: Values) -> Values:
        return -(((frequency - self.center) / self.width) ** 2) / 2

    def __str__(self) -> str:
        return f"σ_γ = {self.width:g}"


class UniformSplittings(Splittings):
    """Ω is uniform on (0, `most`]."""

    def __init__(self, most: float) -> None:
        self.reach = checked_number("max_splitting", most, 1e-9)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Values:
        return self.reach * (1 - rng.random(shape))

    def log_density(self, frequency: Values) -> Values:
        return np.where((frequency >= 0) & (frequency <= self.reach), np.where(frequency, 0, -np.log(2)), -np.inf)

    def __str__(self) -> str:
        return f"splittings up to {self.reach:g}"


class FixedSplitting(Splittings):
    """One splitting for every round, which makes the record one of bare clicks."""

    def __init__(self, value: float) -> None:
        self.reach = checked_number("splitting", value, 1e-9)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Values:
        return np.full(shape, self.reach)

    def log_density(self, frequency: Values) -> None:
        return None

    def __str__(self) -> str:
        return f"a splitting of {self.reach:g}"


MAX_SLICES = 10_000
# A pulse that is cut off nearer to its middle than this many widths is no Gaussian filter.
_LEAST_CUTOFF = 2.5
# Slices widen a pulse's σ² by dt² / 8, and with one splitting β = 8Ωσ². At 3 slices to a width, β is 1.4% too high.
_SLICES_PER_WIDTH = 3
# The spectrum times dt, at which the product formula moves the settled energy by about 1%.
_SLICE_PHASE = 1.5


class Draws(NamedTuple):
    """For each ancilla in each round: Ω, the coupling's label and its sign, and the ancilla's first bit."""

    frequency: Values
    label: NDArray[np.int64]
    sign: NDArray[np.int64]
    before: NDArray[np.int64]


class Rounds:
    """In a round, each ancilla adds -Ω Z / 2 + α f(t) A ⊗ X to H, for an Ω and a coupling A that are drawn.

    Args:
        beta: The inverse temperature of the ancillas.
        shape: The pulse α f(t).
        splittings: The prior of Ω.
        is_thermal: Whether an ancilla starts in its Gibbs state. Otherwise it starts in its lower level.
    """

    def __init__(self, *, beta: float, shape: Pulse, splittings: Splittings, is_thermal: bool = True) -> None:
        self.beta = math.inf if beta == math.inf else checked_number("beta", beta, 0)
        self.shape, self.splittings, self.is_thermal = shape, splittings, is_thermal and self.beta < math.inf

    def __str__(self) -> str:
        return f"{self.shape}, {self.splittings}" + ", ancillas in their ground state" * (not self.is_thermal)

    @property
    def duration(self) -> float:
        return self.shape.duration

    def pulse(self, slices: int) -> Values:
        """α f(t) dt at the middle of each of some equal slices of a round."""
        return self.shape.areas(slices)

    def excitation(self, frequency: Values) -> Values:
        """The probability that the ancilla starts in 1."""
        return expit(-self.beta * frequency) if self.is_thermal else (frequency < 0).astype(float)

    def draw(self, shape: Shape, labels: int, rng: np.random.Generator) -> Draws:
        """Independent rounds, for a system with this many couplings."""
        frequency = self.splittings.draw(shape, rng)
        label, sign = rng.integers(labels, size=shape), rng.choice([-1, 1], shape)
        return Draws(frequency, label, sign, (rng.random(shape) < self.excitation(frequency)).astype(np.int64))

    def fewest_slices(self, spectrum: float) -> int:
        """Slices of length dt also drive a transition ν at ν ± 2π / dt, which this keeps out of the prior.

        Args:
            spectrum: The most energy that one coupling can exchange.
        """
        blur = 0.5 / self.shape.width if isinstance(self.shape, GaussianPulse) else 0.0
        reach = spectrum + self.splittings.reach + 5 * blur
        if isinstance(self.splittings, GaussianSplittings):
            reach = spectrum - self.splittings.center + 5 * math.hypot(self.splittings.width, blur)
        return math.ceil(self.duration * reach / (2 * math.pi))

    def accurate_slices(self, spectrum: float) -> int:
        """`fewest_slices`, or more for a Gaussian pulse with one splitting, whose very shape sets the temperature."""
        fewest = self.fewest_slices(spectrum)
        if not (isinstance(self.shape, GaussianPulse) and isinstance(self.splittings, FixedSplitting)):
            return fewest
        needed = self.duration * max(_SLICES_PER_WIDTH / self.shape.width, spectrum / _SLICE_PHASE)
        # Rounding must not turn 18 slices into 19.
        return max(fewest, min(math.ceil(round(needed, 6)), MAX_SLICES))

    @property
    def why_no_temperature(self) -> str | None:
        """Why the record has no temperature reading, or None if it has one."""
        if not isinstance(self.shape, GaussianPulse):
            return "only a Gaussian pulse is a filter that the reading knows"
        if self.duration < 2 * _LEAST_CUTOFF * self.shape.width:
            return f"the pulse is cut off too early; make its duration {2 * _LEAST_CUTOFF:g} times its width, or more"
        if self.splittings.log_density(np.zeros(1)) is None:
            return "a fixed splitting gives bare clicks"
        return None if self.is_thermal else "the ancillas do not start thermal"

    def rate_table(self) -> tuple[tuple[float, float], ...]:
        """The protocol's own rate, γ(ω) = (g(ω) + g(-ω)) / (1 + e^(βω)), where g is the prior of Ω."""
        assert isinstance(self.shape, GaussianPulse)

        def log_rate(omega: Values) -> Values:
            either_sign = np.logaddexp(*np.array([self.splittings.log_density(each) for each in (omega, -omega)]))
            return np.asarray(either_sign - np.logaddexp(0, self.beta * omega))

        # Every event, and its mirror image at the coldest temperature that the monitor tries.
        reach = 2 * self.splittings.reach + 5 * self.beta * (0.5 / self.shape.width) ** 2
        return tabulate(log_rate, -reach, reach)


def balanced_prior(beta: float, envelope_width: float, rate_width: float | None) -> GaussianSplittings:
    """The paper's prior, whose center detailed balance fixes.

    The prior's width is by default √(2 / max(β, 1)), which keeps that center near -1 however cold the system.
    """
    if beta == math.inf:
        raise InvalidInputError(
            "at beta = inf the Gaussian prior of the splittings has no centre; give a finite beta, or run bath with a "
            "flat pulse, --max-splitting or --splitting",
            field="beta",
        )
    beta = checked_number("beta", beta, 0)
    width = checked_number("rate_width", math.sqrt(2 / max(beta, 1)) if rate_width is None else rate_width, 1e-9)
    return GaussianSplittings(0.0 - beta / (8 * envelope_width**2) - beta * width**2 / 2, width)


def checked_slices(slices: float) -> int:
    if not isinstance(slices, Integral) or not 1 <= slices <= MAX_SLICES:
        raise InvalidInputError(
            f"a round would have {slices!r} slices; it needs a whole number from 1 to {MAX_SLICES:,}, and the default "
            "grows with envelope_width and with the width of the spectrum",
            field="slices",
        )
    return int(slices)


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
    """The rounds that the arguments of `Bath` describe."""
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
    """Rates of misreading from one rate, from the rates for 0 and for 1, or from a pair for each ancilla."""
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
