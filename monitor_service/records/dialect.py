"""What a user can say about a file that does not speak for itself, and from that, which column is which."""

import logging
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.errors import InvalidInputError
from monitor_service.model.batches import BY_STEP, OBSERVABLE_PREFIX

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How to read a saved record. None leaves a matter to the file.

    Attributes:
        columns: Each column's meaning in order, with - for one to ignore; or pairs such as omega=freq.
        delimiter: One character, or comma, semicolon, tab or space.
        decimal: . or ,
        skip_rows: Lines at the top to pass over unread.
        select: The sheet, group, data set or variable to read, in a file that has several.
        note: Is told whatever the reader infers or ignores. By default that is logged.
    """

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    select: str | None = None
    note: Callable[[str], None] = field(default=logging.getLogger(__name__).warning, compare=False)

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n#'):
            raise InvalidInputError(
                "--delimiter is one character, or comma, semicolon, tab or space", field="delimiter"
            )
        if self.decimal not in (None, ".", ","):
            raise InvalidInputError("--decimal is . or ,", field="decimal")

    @property
    def separator(self) -> str | None:
        return _DELIMITERS.get(self.delimiter or "", self.delimiter)


_ALIASES = {
    "omega": ("omega", "omegas", "ω", "frequency", "freq", "quasifrequency"),
    "label": ("label", "labels", "a", "jump", "jumplabel"),
    "step": ("step", "steps", "samplerstep"),
    "group": ("group", "groupid", "shot", "shotid"),
    "depth": ("depth",),
    "shots": ("shots",),
    "start": ("start", "startname", "initialstate"),
    "energy": ("energy", "finalenergy"),
    "pair": ("pair",),
    "weight": ("weight",),
    BY_STEP: ("energybystep",),
}
_OF_GROUPS_ONLY = ("depth", "shots", "start", "energy", "pair", "weight", BY_STEP)
_MEANINGS = {alias: meaning for meaning, aliases in _ALIASES.items() for alias in aliases}
# What pandas and R call a row index.
_INDEX = re.compile(r"|index|unnamed:?\d+")
_OBSERVABLE = re.compile(rf"[\s\ufeff]*{OBSERVABLE_PREFIX}(.*)", re.IGNORECASE | re.DOTALL)
#: The place of each column that is used, by its meaning.
Places = dict[str, int]
#: Gives the meaning of a column's name, or None if it has none.
MeaningOf = Callable[[str], str | None]


def plain_name(name: str) -> str:
    """Without case, spaces, TeX or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[(\[].*[)\]]\s*$|[\s_\-$\\'\"\u200b\ufeff]", "", name)


def is_of_groups_only(meaning: str) -> bool:
    return meaning in _OF_GROUPS_ONLY or meaning.startswith(OBSERVABLE_PREFIX)


def column_meanings(dialect: Dialect) -> MeaningOf:
    """A meaning that --columns gives to one name is taken from the names that usually have it."""
    if "=" not in (dialect.columns or ""):
        return _usual_meaning
    pairs = [pair.partition("=") for pair in (dialect.columns or "").split(",")]
    given = {_key(name): _meaning(meaning) for meaning, _, name in pairs}

    def meaning_of(name: str) -> str | None:
        usual = _usual_meaning(name)
        return given.get(_key(name), None if usual in given.values() else usual)

    return meaning_of


def _usual_meaning(name: str) -> str | None:
    return _observable(name) or _MEANINGS.get(plain_name(name))


def _key(name: str) -> str:
    return _observable(name) or plain_name(name)


def _observable(name: str) -> str | None:
    """The meaning of a column such as observable:Z0. The user's name keeps its case, its spaces and its brackets."""
    found = _OBSERVABLE.fullmatch(name)
    return None if found is None else OBSERVABLE_PREFIX + found[1].strip()


def places_by_position(dialect: Dialect) -> tuple[Places, int] | None:
    """The places that --columns gives, and the number of columns, if it lists them in order."""
    if dialect.columns is None or "=" in dialect.columns:
        return None
    names = [name.strip() for name in dialect.columns.split(",")]
    places = {_meaning(name): at for at, name in enumerate(names) if name not in ("", "-", "_")}
    if "omega" not in places or len(places) < sum(name not in ("", "-", "_") for name in names):
        raise InvalidInputError("--columns must name omega, and no column twice", field="columns")
    return places, len(names)


def places_by_name(names: Sequence[str], dialect: Dialect) -> Places:
    meaning_of = column_meanings(dialect)
    places: Places = {}
    for at, name in enumerate(names):
        if (meaning := meaning_of(name)) is not None and places.setdefault(meaning, at) != at:
            raise InvalidInputError(
                f"both {names[places[meaning]]!r} and {name!r} could be {meaning}; say which with --columns"
            )
    asked = {_meaning(pair.partition("=")[0]) for pair in (dialect.columns or "").split(",") if "=" in pair}
    if missing := sorted(({"omega"} | asked) - set(places)):
        if any(re.fullmatch(r"values_block_\d+", name) for name in names):
            raise InvalidInputError(
                f'it has no column {missing[0]}, since to_hdf(format="table") has packed its columns into blocks; '
                "save it with data_columns=True"
            )
        raise InvalidInputError(
            f"none of {list(names)!r:.120} is {missing[0]}; say which is with --columns {missing[0]}=NAME"
        )
    if "group" not in places:
        # In a chain's file these mean something else.
        places = {meaning: at for meaning, at in places.items() if not is_of_groups_only(meaning)}
    ignored = [name for at, name in enumerate(names) if at not in places.values()]
    # One such column numbers the rows. Several are the levels of an index, which may tell shots apart.
    if sum(bool(_INDEX.fullmatch(plain_name(name))) for name in ignored) == 1:
        ignored = [name for name in ignored if not _INDEX.fullmatch(plain_name(name))]
    if ignored:
        more = f", {len(ignored):,} in all" if len(repr(ignored)) > 200 else ""
        dialect.note(f"ignoring the columns {ignored!r:.200}{more}")
    return places


def places_without_names(sample: NDArray[Any], dialect: Dialect) -> Places:
    """For columns with no header, of which `sample` has the first rows. Only the order of an export is inferred."""
    width = sample.shape[1]
    if (given := places_by_position(dialect)) is not None:
        if given[1] != width:
            raise InvalidInputError(f"it has {width} columns, and --columns names {given[1]}")
        return given[0]
    if width == 1 and dialect.columns is None:
        return {"omega": 0}
    whole = ((sample == np.floor(sample)) & (sample >= 0)).all(axis=0)
    rising = np.asarray((sample[1:] >= sample[:-1]).all(axis=0))
    fits = (
        width in (2, 3)
        and (sample[:, 0] % 1).any()
        and whole[1:].all()
        and rising[1:].tolist() == [False, True][: width - 1]
    )
    if not fits or dialect.columns is not None:
        raise InvalidInputError(
            f"it has {width} columns and no header; name them in order with --columns, such as omega,label,step, "
            "with - for one to ignore"
        )
    names = ("omega", "label", "step")[:width]
    dialect.note(f"it has no header; taking its columns as {', '.join(names)}. --columns says otherwise")
    return {name: at for at, name in enumerate(names)}


def _meaning(name: str) -> str:
    if (meaning := _usual_meaning(name)) is None:
        raise InvalidInputError(
            f"--columns has {name!r}; the meanings are {', '.join(_ALIASES)}, {OBSERVABLE_PREFIX}NAME", field="columns"
        )
    return meaning
