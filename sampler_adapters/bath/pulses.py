"""The coupling's strength α f(t) during a round. Every f has ∫ f² dt = 1."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from monitor_service import InvalidInputError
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
