"""Noise that changes from job to job. It shows as consecutive stretches of like groups that disagree beyond chance.

The groups of one start and depth are cut into 8 to 16 stretches of equal length. With R the sum of a stretch's
deviations from their common mean, and Q the sum of their squares, Σ R² / Q is about χ². No Q is taken below the
stretches' mean Q, so that neither rare values nor groups of unequal shots can raise the sum.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from monitor_service.model.rates import Values
from monitor_service.model.verdict import RunWarning, WarningCode

_STRETCHES, _FIRST_LENGTH = 16, 8
# The chance of a false alarm at one look. A run has some dozens of looks that are not nearly the same.
_FALSE_ALARM = 1e-5
# Once drift is found, a depth whose own stretches disagree with this chance may set its size.
_TELLING = 1e-2
_ROUNDING = 1e-6


class Scatter(NamedTuple):
    """By reading. With a variance τ² between the stretches' true means, `excess` ≈ τ² `sensitivity`."""

    statistic: Values
    degrees: Values
    excess: Values
    sensitivity: Values


class Stretches:
    """Sums over consecutive groups of one start and depth. When all stretches are full, neighbours merge."""

    def __init__(self, readings: int) -> None:
        self._sums = np.zeros((_STRETCHES, 2, readings))
        self._length, self._groups = _FIRST_LENGTH, 0

    def add(self, values: Values) -> None:
        """By group and reading."""
        while len(values):
            stretch, filled = divmod(self._groups, self._length)
            taken, values = values[: self._length - filled], values[self._length - filled :]
            self._sums[stretch] += taken.sum(axis=0), (taken * taken).sum(axis=0)
            self._groups += len(taken)
            if self._groups == _STRETCHES * self._length:
                merged = self._sums[::2] + self._sums[1::2]
                self._sums, self._length = np.concatenate([merged, np.zeros_like(merged)]), 2 * self._length
            if not self._groups % self._length:
                vars(self).pop("scatter", None)

    @cached_property
    def scatter(self) -> Scatter:
        """Of the stretches that are full."""
        full, length = self._groups // self._length, self._length
        if full < 2:
            return Scatter(*np.zeros((4, self._sums.shape[-1])))
        sums, squares = self._sums[:full].swapaxes(0, 1)
        mean = sums.mean(axis=0) / length
        own = np.maximum(squares - 2 * mean * sums + length * mean**2, length * (_ROUNDING * mean) ** 2)
        varies = own.any(axis=0)
        typical = np.where(varies, own.mean(axis=0), np.inf)
        between, degrees = (sums - length * mean) ** 2, (full - 1.0) * varies
        statistic = (between / np.maximum(own, typical)).sum(axis=0)
        return Scatter(statistic, degrees, between.sum(axis=0) / typical - degrees, degrees * length**2 / typical)


class Drift(NamedTuple):
    """What the stretches show at a checkpoint.

    Attributes:
        sizes: By reading, the standard deviation of its true mean from stretch to stretch. Empty unless there is drift.
        clearest: The reading that shows it best.
    """

    sizes: Mapping[str, float] = {}
    clearest: str = ""

    def warnings(self, *, is_paired: bool) -> tuple[RunWarning, ...]:
        if not self.sizes:
            return ()
        name, size = self.clearest, self.sizes[self.clearest]
        subject = f"the {name}" if name in ("energy", "current") else repr(name)
        remedy = (
            "the starts share their jobs, so the drift cancels between them"
            if is_paired
            else "a gap that the drift can explain is not called a trap; run the starts in the same jobs, as pairs"
        )
        message = (
            f"{subject} moves by about {size:.2g} between stretches of shots of one start and depth, so the sampler or "
            f"its noise drifts. Readings are averages over that drift, and their intervals are too narrow; {remedy}"
        )
        return (RunWarning(WarningCode.NOISE_DRIFTS, message, values={"scatter": size}),)


def drift_of(names: Sequence[str], cells: Sequence[Stretches]) -> Drift:
    """A reading drifts if its stretches disagree in one cell, or in all together. The readings share the chance."""
    if not cells:
        return Drift()
    by_cell = np.array([cell.scatter for cell in cells])
    # By cell, with a last row for all of them, and by reading.
    statistic, degrees, excess, sensitivity = np.concatenate([by_cell, by_cell.sum(axis=0)[None]]).swapaxes(0, 1)
    chances = np.asarray(chdtrc(np.maximum(degrees, 1), statistic), float)
    chance = 2 * np.minimum(chances[-1], len(cells) * chances[:-1].min(axis=0))
    if chance.min() * len(names) >= _FALSE_ALARM:
        return Drift()
    # The stretches of a single job agree, so all cells together understate the drift.
    is_telling = chances < _TELLING
    is_telling[-1] = sensitivity[-1] > 0
    variances = np.divide(excess, sensitivity, out=np.zeros_like(statistic), where=is_telling)
    sizes = np.sqrt(variances.max(axis=0, initial=0))
    return Drift(dict(zip(names, sizes.tolist(), strict=True)), names[int(chance.argmin())])
