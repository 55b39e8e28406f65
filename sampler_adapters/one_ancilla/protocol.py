"""The protocol's parameters, and its classical draws."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from monitor_service import InvalidInputError


class Draws(NamedTuple):
    """By round: Ω, the coupling's label and its sign, and the ancilla's first bit."""

    frequency: NDArray[np.float64]
    label: NDArray[np.int64]
    sign: NDArray[np.int64]
    before: NDArray[np.int64]


class OneAncilla:
    """A round evolves under H - Ω Z / 2 + α f(t) (A ⊗ |1⟩⟨0| + A† ⊗ |0⟩⟨1|), from -T to T.

    Args:
        beta: The inverse temperature.
        envelope_width: σ, in f(t) ∝ exp(-t² / 4σ²). The frequency resolution σ_E is 1 / 2σ.
        strength: α.
        rate_width: σ_γ, the standard deviation of Ω. By default √(2 / max(β, 1)), which keeps the prior's center
            near -1 however cold the system.
        cutoff: T / σ.

    Attributes:
        center: C = -β / 8σ².
        prior_center: The mean of Ω, the paper's -x, which detailed balance fixes.

    >>> protocol = OneAncilla(beta=1, envelope_width=1, rate_width=1.5)
    >>> protocol.center, protocol.prior_center
    (-0.125, -1.25)
    """

    def __init__(
        self,
        *,
        beta: float,
        envelope_width: float = 2.0,
        strength: float = 0.5,
        rate_width: float | None = None,
        cutoff: float = 5.0,
    ) -> None:
        self.beta = _within("beta", beta, 0)
        self.envelope_width = _within("envelope_width", envelope_width, 1e-9)
        self.strength = _within("strength", strength, 1e-9)
        self.rate_width = _within("rate_width", math.sqrt(2 / max(beta, 1)) if rate_width is None else rate_width, 1e-9)
        self.cutoff = _within("cutoff", cutoff, 1)
        self.center = 0.0 - self.beta / (8 * self.envelope_width**2)
        self.prior_center = self.center - self.beta * self.rate_width**2 / 2

    def __str__(self) -> str:
        return f"σ = {self.envelope_width:g}, α = {self.strength:g}, σ_γ = {self.rate_width:g}, T = {self.cutoff:g}σ"

    @property
    def duration(self) -> float:
        """2T."""
        return 2 * self.cutoff * self.envelope_width

    def pulse(self, slices: int) -> NDArray[np.float64]:
        """α f(t) dt at the middle of each of some equal slices of a round."""
        dt, width = self.duration / slices, self.envelope_width
        times = dt * (np.arange(slices) - (slices - 1) / 2)
        return np.exp(-((times / width) ** 2) / 4) * (self.strength * dt / math.sqrt(width * math.sqrt(2 * math.pi)))

    def excitation(self, frequency: NDArray[np.float64]) -> NDArray[np.float64]:
        """The probability that the ancilla starts in 1."""
        return expit(-self.beta * frequency)

    def log_rate(self, omega: NDArray[np.float64]) -> NDArray[np.float64]:
        """ln γ, for the protocol's own rate γ(ω) = (g(ω) + g(-ω)) / (1 + e^(βω)), where g is the prior of Ω."""
        up, down = (-(((each - self.prior_center) / self.rate_width) ** 2) / 2 for each in (omega, -omega))
        return np.asarray(np.logaddexp(up, down) - np.logaddexp(0, self.beta * omega))

    def draw(self, shape: int | tuple[int, ...], labels: int, rng: np.random.Generator) -> Draws:
        """Independent rounds, for a system with this many couplings."""
        frequency = rng.normal(self.prior_center, self.rate_width, shape)
        label, sign = rng.integers(labels, size=shape), rng.choice([-1, 1], shape)
        return Draws(frequency, label, sign, (rng.random(shape) < self.excitation(frequency)).astype(np.int64))


def _within(name: str, value: float, least: float) -> float:
    if not isinstance(value, Real) or not least <= value <= 1e9:
        raise InvalidInputError(f"{name} is {value!r}; it must be a number from {least:g} to 1e9", field=name)
    return float(value)
