"""The starting states that an ensemble declares."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_NAME_LENGTH, MAX_OMEGA


class DeclaredStart(NamedTuple):
    """A starting state's name, and its mean energy if that is known."""

    name: str
    energy: float | None = None


def _spelt_out(given: Any) -> Any:
    """From "hot=0,cold=-200", from a mapping of names to energies, or from a list of names or of pairs."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str):
        parts = [part.partition("=") for part in given.split(",")]
        return [(name.strip(), energy.strip().replace("−", "-") if sign else None) for name, sign, energy in parts]
    if isinstance(given, list | tuple):
        return [(each, None) if isinstance(each, str) else each for each in given]
    return given


def _checked(starts: tuple[DeclaredStart, ...]) -> tuple[DeclaredStart, ...]:
    for name, energy in starts:
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
            raise InvalidInputError(
                f"starts has the name {name!r:.40}; a name is printable text, with no space at either end",
                field="starts",
            )
        if energy is not None and not abs(energy) <= MAX_OMEGA:
            raise InvalidInputError(f"the energy of the start {name!r} is beyond ±{MAX_OMEGA:g}", field="starts")
    if len({start.name for start in starts}) < len(starts):
        raise InvalidInputError("starts holds a name twice", field="starts")
    return starts


Starts = Annotated[tuple[DeclaredStart, ...], BeforeValidator(_spelt_out), AfterValidator(_checked)]
