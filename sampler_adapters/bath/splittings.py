"""The priors of an ancilla's splitting Ω, which is drawn anew for each round."""

from abc import ABC, abstractmethod

import numpy as np

from sampler_adapters.physics.numerics import Values, checked_number

Shape = int | tuple[int, ...]


class Splittings(ABC):
    """A prior. `reach` is an |Ω| that is hardly ever exceeded."""

    reach: float

    @abstractmethod
    def draw(self, shape: Shape, rng: np.random.Generator) -> Values: ...

    @abstractmethod
    def log_density(self, frequency: Values) -> Values | None:
        """Up to a constant. None if the prior has no density."""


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
    """From above 0 up to `most`."""

    def __init__(self, most: float) -> None:
        self.reach = checked_number("max_splitting", most, 1e-9)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Values:
        return self.reach * (1 - rng.random(shape))

    def log_density(self, frequency: Values) -> Values:
        return np.where((frequency >= 0) & (frequency <= self.reach), np.where(frequency, 0, -np.log(2)), -np.inf)

    def __str__(self) -> str:
        return f"splittings up to {self.reach:g}"


class FixedSplitting(Splittings):
    """The same in every round, which makes the record one of bare clicks."""

    def __init__(self, value: float) -> None:
        self.reach = checked_number("splitting", value, 1e-9)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Values:
        return np.full(shape, self.reach)

    def log_density(self, frequency: Values) -> None:
        return None

    def __str__(self) -> str:
        return f"a splitting of {self.reach:g}"
