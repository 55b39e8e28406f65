"""What decoding needs to know of a circuit. A manifest travels in the circuit's metadata, and as a JSON file."""

import base64
import binascii
import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer, field_validator, model_validator

from monitor_service import GroupBatch, InvalidInputError, RunConfig
from monitor_service.model.config import check_observable_names
from sampler_adapters.bits.flips import decode_flips
from sampler_adapters.physics.operators.paulis import Basis, Term

Count = Annotated[int, Field(ge=0)]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class BitField(Frozen):
    """A whole number that is measured at every step.

    The number's bit k, from the least significant, at step s, from 0, is clbit `offset + s * stride + k` of a register.
    `stride` is `width` by default.
    """

    name: str = Field(description="The register's name.")
    width: int = Field(default=1, ge=1, le=31)
    offset: Count = 0
    stride: Count | None = None

    def start(self, step: Any) -> Any:
        return self.offset + step * (self.width if self.stride is None else self.stride)


class EnergyReadout(Frozen):
    """How the bits of a last register give the energy, or another observable.

    The sets of parameters take the bases in turn, and a group has shots in every basis.

    Attributes:
        name: The register's name.
        constant: The coefficient of the identity.
        bases: The terms of each basis: a coefficient, and the clbits whose parity gives its sign.
    """

    name: str
    constant: float = 0.0
    bases: Annotated[tuple[tuple[tuple[float, tuple[Count, ...]], ...], ...], Field(min_length=1)]

    @classmethod
    def of(cls, name: str, terms: list[Term], bases: list[Basis]) -> Self:
        """A term is read in every basis that measures it, with an equal share of its coefficient in each."""
        listed: list[list[tuple[float, tuple[int, ...]]]] = [[] for _ in bases]
        for term in filter(lambda term: term.qubits, terms):
            readers = [own for own, basis in zip(listed, bases, strict=True) if basis.measures(term)]
            for own in readers:
                own.append((term.coefficient / len(readers), term.qubits))
        constant = sum(term.coefficient for term in terms if not term.qubits)
        return cls(name=name, constant=constant, bases=tuple(map(tuple, listed)))

    def shares(self, bits: NDArray[np.bool_]) -> NDArray[np.float64]:
        """By set of parameters and shot, the part of the value that its basis measures."""
        if len(bits) % len(self.bases):
            raise InvalidInputError(
                f"the bits have {len(bits)} sets of parameters, and the energy needs a multiple of {len(self.bases)}, "
                "one for each basis"
            )
        shares = np.zeros(bits.shape[:2])
        for number, terms in enumerate(self.bases):
            chosen = slice(number, None, len(self.bases))
            for coefficient, clbits in terms:
                is_odd = np.logical_xor.reduce(bits[chosen][..., list(clbits)], axis=-1)
                shares[chosen] += np.where(is_odd, -coefficient, coefficient)
        return shares

    def joined(self, parts: GroupBatch, shares: NDArray[np.float64]) -> GroupBatch:
        """From groups that take the bases in turn, each with its mean share, to groups that have every basis."""
        bases = len(self.bases)
        size, shots = (column.reshape(-1, bases).sum(axis=1) for column in (parts.size, parts.shots))
        return parts.replace(size=size, shots=shots, depth=parts.depth[::bases], energy=self._values(shares))

    def _values(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """The value of each group that has every basis, from shares that take the bases in turn."""
        return np.asarray(self.constant + shares.reshape(-1, len(self.bases)).sum(axis=1))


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
        label: The labels, as 16-bit whole numbers.
        before: The ancillas' first bits, eight to a byte, the first in the lowest bit. It always has every value.
        misread: Each ancilla's P(1 | 0) and P(0 | 1). If given, the record is corrected for them.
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

    def has_weights(self, steps: int, shots: int) -> bool:
        """Whether the flips that are alike, among this many shots of a schedule, become one event with a weight."""
        return bool(self.misread) or shots * steps * self.ancillas > _MOST_SINGLE_ROUNDS

    def groups(self, after: NDArray[np.bool_]) -> GroupBatch:
        """A group for each schedule, from the bits by schedule, shot, round and ancilla."""
        schedules, shots, steps, _ = after.shape
        if schedules != self.schedules:
            raise InvalidInputError(
                f"the bits have {schedules} sets of parameters; the manifest has {self.schedules} schedules"
            )
        frequency, label, before = self.arrays(steps)
        flips = np.count_nonzero(after != before[:, None], axis=1)
        as_weights = self.has_weights(steps, shots)
        if as_weights:
            flips = self._true_flips(flips, before, shots)
        rounds = np.arange(1, steps + 1)[:, None]
        return decode_flips(flips, frequency, label, before, rounds, shots=shots, as_weights=as_weights)

    def _true_flips(self, flips: NDArray[Any], before: NDArray[np.bool_], shots: int) -> NDArray[np.float64]:
        """The unbiased count (flips - shots × e) / (1 - P(1 | 0) - P(0 | 1)), where e is the chance of a false flip."""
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


METADATA_KEY = "gibbs_monitor"
VERSION = 3
#: Half of the monitor's limit, which leaves room for the numbers that follow.
MAX_FIRST_PAIR = 2**52
# The version that brought each field. A manifest is written in the lowest that it needs, which older releases read.
_SINCE = {"start": 2, "energy": 2, "rounds": 2, "observables": 3, "first_pair": 3}


class Condition(Frozen):
    """A field has a value."""

    field: BitField
    equals: Count


class Schedule(Frozen):
    """The classical draws of a one-ancilla shot, by round: Ω, the coupling's label, and the ancilla's first bit."""

    frequency: tuple[float, ...]
    label: tuple[Count, ...] | None = None
    before: tuple[Literal[0, 1], ...] | None = None


class Manifest(Frozen):
    """`docs/reference/manifest.md` describes the format. Use `parse` or `read` on anything that a user wrote.

    Attributes:
        version: The version of this format.
        protocol: Which of the fields below apply.
        steps: The depth of a shot.
        registers: The number of clbits in each register. A flat bit matrix has them in this order.
        settings: The fields of `RunConfig` that the circuit fixes: its target, and perhaps its rate and labels.
        accept: For the weak measurement, what must all hold for a step to be an accepted transition.
        frequency: The weak measurement's frequency register.
        grid: The omega for each value of the frequency register.
        label: The weak measurement's label register, if it has one.
        after: For the one-ancilla protocol, the ancilla's bit at the end of a round.
        before: The ancilla's bit at the start of a round, if that is measured and not in the schedule.
        schedules: A schedule for each set of parameters that the circuit was run with, in order.
        start: The name of the state that the shots start in.
        energy: How the energy is measured at the end of a shot.
        rounds: For system-bath rounds, the schedules. Ancilla k's bit is k clbits after that of `after`.
        observables: How each other observable is read, by name, in the same bases as the energy.
        first_pair: The `pair` of the first group. Neighbouring circuits of a result that have the same one ran the same
            schedules, and their groups are paired in order.
    """

    version: Literal[1, 2, 3]
    protocol: Literal["weak_measurement", "one_ancilla", "bath"]
    steps: int = Field(ge=1)
    registers: dict[str, Annotated[int, Field(ge=1)]]
    settings: dict[str, Any]

    accept: tuple[Condition, ...] = ()
    frequency: BitField | None = None
    grid: tuple[float, ...] = ()
    label: BitField | None = None

    after: BitField | None = None
    before: BitField | None = None
    schedules: tuple[Schedule, ...] = ()

    # `attach` names a run for the text of its manifest, which must stay what it was for version 1.
    start: str | None = Field(default=None, repr=False)
    energy: EnergyReadout | None = Field(default=None, repr=False)
    rounds: PackedRounds | None = Field(default=None, repr=False)
    observables: dict[str, EnergyReadout] | None = Field(default=None, repr=False)
    first_pair: int | None = Field(default=None, repr=False, ge=1, le=MAX_FIRST_PAIR)

    @classmethod
    def parse(cls, document: Any, origin: str = "the manifest") -> Self:
        """From JSON text, or from what that decodes to."""
        try:
            if isinstance(document, str | bytes):
                return cls.model_validate_json(document)
            return cls.model_validate(document)
        except ValidationError as error:
            problems = error.errors()
        for problem in problems:
            if problem["loc"] == ("version",) and problem["type"] != "missing":
                raise InvalidInputError(
                    f"{origin} has version {problem['input']!r}; this release reads up to {VERSION}"
                )
        where = ".".join(map(str, problems[0]["loc"]))
        raise InvalidInputError(f"{origin}: {where and where + ': '}{problems[0]['msg'].removeprefix('Value error, ')}")

    @classmethod
    def read(cls, path: str | Path) -> Self:
        try:
            data = Path(path).read_bytes()
            return cls.parse(data.decode(json.detect_encoding(data)), str(path))
        except (OSError, UnicodeDecodeError) as error:
            raise InvalidInputError(f"cannot read the manifest {path}: {error}") from None

    def write(self, path: str | Path) -> None:
        Path(path).write_text(self.model_dump_json(exclude_defaults=True, indent=1), encoding="utf-8")

    @property
    def has_schedules(self) -> bool:
        """Whether shots share classical draws, and so make one group."""
        return self.after is not None

    @property
    def metadata(self) -> dict[str, Any]:
        """For `QuantumCircuit.metadata`."""
        return {METADATA_KEY: self.model_dump(mode="json", exclude_defaults=True)}

    @field_serializer("registers", when_used="json")
    def _to_pairs(self, registers: dict[str, int]) -> list[tuple[str, int]]:
        # Their order matters, and tools that rewrite JSON feel free to sort an object's keys.
        return list(registers.items())

    @field_validator("registers", mode="before")
    @classmethod
    def _from_pairs(cls, pairs: Any) -> Any:
        if not isinstance(pairs, list):
            return pairs
        with suppress(TypeError, ValueError):
            if len(registers := dict(pairs)) == len(pairs):
                return registers
        raise ValueError("each register needs one pair of its name and its width")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if unknown := sorted(self.settings.keys() - RunConfig.model_fields.keys()):
            raise ValueError(f"settings has {unknown[0]!r}, which is not a setting")
        RunConfig(**self.settings)
        for name, version in _SINCE.items():
            if self.version < version and getattr(self, name) is not None:
                raise ValueError(f"{name} needs version {version}")
        if self.rounds is not None and self.protocol != "bath":
            raise ValueError("rounds is for the bath protocol")
        self._check_readouts()
        fields = [self.frequency, self.label, self.after, self.before, *(condition.field for condition in self.accept)]
        for field in filter(None, fields):
            if field.name not in self.registers:
                raise ValueError(f"a field is in the register {field.name!r}, which is not among the registers")
            if (end := field.start(self.steps - 1) + field.width) > self.registers[field.name]:
                raise ValueError(f"{self.steps} steps need {end} bits of {field.name!r}, which has fewer")
        if self.protocol == "weak_measurement":
            self._check_weak_measurement()
        elif self.protocol == "one_ancilla":
            self._check_one_ancilla()
        else:
            self._check_bath()
        return self

    def _check_readouts(self) -> None:
        check_observable_names(list(self.observables or ()))
        readouts = {f"the observable {name!r}": readout for name, readout in (self.observables or {}).items()}
        if self.energy is None:
            if readouts:
                raise ValueError("observables are read in the bases of the energy, so give energy too")
            return
        for subject, readout in ({"the energy": self.energy} | readouts).items():
            reach = max((max(clbits, default=0) for basis in readout.bases for _, clbits in basis), default=0)
            if reach >= self.registers.get(readout.name, 0):
                raise ValueError(f"{subject} needs {reach + 1} bits of the register {readout.name!r}")
            if len(readout.bases) != len(self.energy.bases):
                raise ValueError(
                    f"{subject} lists {len(readout.bases)} bases and the energy {len(self.energy.bases)}; "
                    "give an empty list for a basis that measures none of its terms"
                )

    def _check_bath(self) -> None:
        if self.accept or self.frequency or self.grid or self.label or self.before or self.schedules:
            raise ValueError("the bath protocol takes only after and rounds")
        if self.after is None or self.rounds is None or self.after.width != 1:
            raise ValueError("the bath protocol needs rounds, and an after that is one bit wide")
        if self.steps > 1 and self.after.start(1) - self.after.start(0) < self.rounds.ancillas:
            raise ValueError(f"after needs a stride of {self.rounds.ancillas} or more, for as many ancillas")
        if (end := self.after.start(self.steps - 1) + self.rounds.ancillas) > self.registers[self.after.name]:
            raise ValueError(f"{self.steps} steps need {end} bits of {self.after.name!r}, which has fewer")
        self.rounds.arrays(self.steps)

    def _check_weak_measurement(self) -> None:
        if self.after or self.before or self.schedules:
            raise ValueError("after, before and schedules are for the one_ancilla protocol")
        if not self.accept or self.frequency is None:
            raise ValueError("the weak_measurement protocol needs accept, frequency and grid")
        if len(self.grid) != 2**self.frequency.width:
            raise ValueError(f"grid has {len(self.grid)} values; the frequency field has {2**self.frequency.width}")
        if any(condition.equals >> condition.field.width for condition in self.accept):
            raise ValueError("a condition in accept has a value that its field is too narrow to hold")

    def _check_one_ancilla(self) -> None:
        if self.accept or self.frequency or self.grid or self.label:
            raise ValueError("accept, frequency, grid and label are for the weak_measurement protocol")
        if self.after is None or not self.schedules:
            raise ValueError("the one_ancilla protocol needs after and schedules")
        if any(field.width != 1 for field in (self.after, self.before) if field):
            raise ValueError("after and before are one bit wide")
        for number, schedule in enumerate(self.schedules):
            if (schedule.before is None) == (self.before is None):
                raise ValueError(f"give before either as a field or in every schedule; schedule {number} differs")
            if (schedule.label is None) != (self.schedules[0].label is None):
                raise ValueError(f"give label in every schedule or in none; schedule {number} differs")
            for name, column in schedule:
                if column is not None and len(column) != self.steps:
                    raise ValueError(f"schedule {number} has {len(column)} values of {name}, for {self.steps} steps")
