"""The protocol's parameters, and its classical draws."""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from monitor_service import InvalidInputError
from sampler_adapters.bath.pulses import GaussianPulse, Pulse
from sampler_adapters.bath.splittings import GaussianSplittings, Shape, Splittings
from sampler_adapters.physics.evolution.transition_rates import tabulate
from sampler_adapters.physics.numerics import Values, checked_number

MAX_SLICES = 10_000
# A pulse that is cut off nearer to its middle than this many widths is no Gaussian filter.
_LEAST_CUTOFF = 2.5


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
        self.beta = checked_number("beta", beta, 0)
        self.shape, self.splittings, self.is_thermal = shape, splittings, is_thermal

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

    @property
    def why_no_temperature(self) -> str | None:
        """None where the record has a temperature reading."""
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

    Its width is by default √(2 / max(β, 1)), which keeps that center near -1 however cold the system.
    """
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
