"""What decoding needs to know of a circuit. It travels in the circuit's metadata, and as a JSON file."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_serializer, field_validator, model_validator

from monitor_service import InvalidInputError, RunConfig
from sampler_adapters.bits.energy import EnergyReadout
from sampler_adapters.bits.fields import BitField, Count, Frozen
from sampler_adapters.bits.packed import PackedRounds

METADATA_KEY = "gibbs_monitor"
VERSION = 2
# The fields that version 1 lacks. A manifest without them is written as version 1, which older releases read.
_SINCE_VERSION_2 = ("start", "energy", "rounds")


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
    """`docs/guides/attaching.md` describes the format. Use `parse` or `read` on anything that a user wrote.

    Attributes:
        version: Of this format.
        protocol: Which of the fields below apply.
        steps: The depth of a shot.
        registers: The number of clbits in each register. A flat bit matrix has them in this order.
        settings: The fields of `RunConfig` that the circuit fixes: its target, and perhaps its rate and labels.
        accept: For the weak measurement, what must all hold for a step to be an accepted transition.
        frequency: Its frequency register,
        grid: and the omega for each value of that.
        label: Its label register, if it has one.
        after: For the one-ancilla protocol, the ancilla's bit at the end of a round,
        before: and at the start, if that is measured and not in the schedule.
        schedules: One for each set of parameters that the circuit was run with, in order.
        start: The name of the state that its shots start in.
        energy: How the energy is measured at their end.
        rounds: For system-bath rounds, the schedules. Ancilla k's bit is k clbits after that of `after`.
    """

    version: Literal[1, 2]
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
        if self.version == 1 and (newer := [name for name in _SINCE_VERSION_2 if getattr(self, name) is not None]):
            raise ValueError(f"{newer[0]} needs version 2")
        if self.rounds is not None and self.protocol != "bath":
            raise ValueError("rounds is for the bath protocol")
        if self.energy is not None:
            reach = max((max(clbits, default=0) for basis in self.energy.bases for _, clbits in basis), default=0)
            if reach >= self.registers.get(self.energy.name, 0):
                raise ValueError(f"the energy needs {reach + 1} bits of the register {self.energy.name!r}")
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
