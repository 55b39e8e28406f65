"""The schedules of many ancillas, packed for a manifest, and the events that their bits make."""

import base64
import binascii
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from monitor_service import GroupBatch, InvalidInputError
from sampler_adapters.bits.fields import Frozen

Chance = Annotated[float, Field(ge=0, lt=0.5)]
#: For each ancilla, the chances that 0 is read as 1, and that 1 is read as 0.
Misread = tuple[tuple[Chance, Chance], ...]

# A group may have at most a million events, and takes one schedule for each basis of the energy. So where a schedule's
# shots have more rounds than this, the flips that are alike become one event with a weight.
_MOST_SINGLE_ROUNDS = 250_000
_KINDS = (("frequency", "<f4"), ("label", "<u2"))


class PackedRounds(Frozen):
    """Arrays by schedule, round and ancilla, as base64 of their little-endian bytes.

    An array that is the same for every schedule and round may have just one value for each ancilla.

    Attributes:
        frequency: Ω, as 32-bit floats.
        label: As 16-bit whole numbers.
        before: The ancillas' first bits, eight to a byte, the first in the lowest bit. It always has every value.
        misread: If given, the record is corrected for it.
    """

    ancillas: int = Field(ge=1, le=100_000)
    schedules: int = Field(ge=1, le=10**9)
    frequency: str
    label: str
    before: str
    misread: Misread = ()

    @classmethod
    def of(cls, frequency: NDArray[Any], label: NDArray[Any], before: NDArray[Any], misread: Misread = ()) -> Self:
        """From arrays by schedule, round and ancilla."""

        def packed(array: NDArray[Any], kind: str) -> str:
            values = array[0, 0] if (array == array[0, 0]).all() else array
            return base64.b64encode(values.astype(kind).tobytes()).decode()

        return cls(
            ancillas=frequency.shape[2],
            schedules=len(frequency),
            frequency=packed(frequency, "<f4"),
            label=packed(label, "<u2"),
            before=base64.b64encode(np.packbits(before.astype(bool), bitorder="little").tobytes()).decode(),
            misread=misread,
        )

    def arrays(self, steps: int) -> tuple[NDArray[np.float32], NDArray[np.uint16], NDArray[np.bool_]]:
        """Ω, the labels and the first bits.

        Raises:
            ValueError: One of them has the wrong size.
        """
        shape = self.schedules, steps, self.ancillas
        count = self.schedules * steps * self.ancillas
        before = self._unpacked("before", "u1", [-(-count // 8)])
        frequency, label = (
            np.broadcast_to(values, shape) if len(values) == self.ancillas else values.reshape(shape)
            for values in (self._unpacked(name, kind, [self.ancillas, count]) for name, kind in _KINDS)
        )
        if len(self.misread) not in (0, self.ancillas):
            raise ValueError(f"misread has {len(self.misread)} pairs, for {self.ancillas} ancillas")
        if not np.isfinite(frequency).all():
            raise ValueError("frequency must hold finite numbers only")
        return frequency, label, np.unpackbits(before, count=count, bitorder="little").view(bool).reshape(shape)

    def groups(self, after: NDArray[np.bool_]) -> GroupBatch:
        """A group for each schedule, from the bits by schedule, shot, round and ancilla."""
        schedules, shots, steps, _ = after.shape
        if schedules != self.schedules:
            raise InvalidInputError(
                f"the bits have {schedules} sets of parameters; the manifest has {self.schedules} schedules"
            )
        frequency, label, before = self.arrays(steps)
        flips = np.count_nonzero(after != before[:, None], axis=1)
        omega = np.where(before, frequency, -frequency).astype(float)
        step = np.broadcast_to(np.arange(1, steps + 1)[:, None], flips.shape)
        if self.misread or after[0].size > _MOST_SINGLE_ROUNDS:
            weight = self._true_flips(flips, before, shots)
            copies = (weight != 0).astype(np.int64)
            weights = weight[weight != 0]
        else:
            copies, weights = flips, None
        columns = (column.ravel().repeat(copies.ravel()) for column in (omega, label, step))
        return GroupBatch(*columns, weight=weights, size=copies.sum(axis=(1, 2)), depth=steps, shots=shots)

    def _true_flips(self, flips: NDArray[Any], before: NDArray[np.bool_], shots: int) -> NDArray[np.float64]:
        """Unbiased estimates. A round that did not seem to flip counts against, so every round is an event."""
        up, down = np.array(self.misread or [(0.0, 0.0)]).T
        return np.asarray((flips - shots * np.where(before, down, up)) / (1 - up - down))

    def _unpacked(self, name: str, kind: str, sizes: list[int]) -> NDArray[Any]:
        try:
            data = base64.b64decode(getattr(self, name), validate=True)
        except (binascii.Error, ValueError):
            raise ValueError(f"{name} is not base64") from None
        width = np.dtype(kind).itemsize
        if len(data) not in [size * width for size in sizes]:
            raise ValueError(f"{name} has {len(data):,} bytes, and should have {sizes[-1] * width:,}")
        return np.frombuffer(data, kind)
