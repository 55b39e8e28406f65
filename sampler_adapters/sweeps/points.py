"""A sweep's points: from a grid or a list, each with a key that does not depend on how it was written."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any

import numpy as np

from monitor_service import InvalidInputError

Points = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Point:
    """The arguments of one sampler, as plain Python values."""

    parameters: dict[str, Any]

    @cached_property
    def key(self) -> str:
        """The same text whatever the parameters' order, and for 1 as for 1.0.

        >>> Point({"qubits": 3, "beta": 1.0}).key
        '{"beta": 1, "qubits": 3}'
        """
        return json.dumps({name: canonical(value) for name, value in self.parameters.items()}, sort_keys=True)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.key.encode()).hexdigest()[:24]

    def seed(self, of_sweep: int) -> int:
        """The seed of the point's run. It has 48 bits, which survive a spreadsheet."""
        return int.from_bytes(hashlib.sha256(f"{of_sweep} {self.key}".encode()).digest()[:6])

    def __str__(self) -> str:
        return ",".join(f"{name}={canonical(value)}" for name, value in self.parameters.items())


def canonical(value: Any) -> Any:
    """A parameter's value, with each whole number as an int."""
    if isinstance(value, tuple):
        return tuple(map(canonical, value))
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def listed_points(given: Points) -> list[Point]:
    """The points of a list in its order, or those of a grid with its last parameter changing fastest."""
    if isinstance(given, Mapping):
        axes = {name: _axis(name, values) for name, values in given.items()}
        if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise _refusal(f"the grid has {size:,} points; the limit is {MAX_POINTS:,}")
        listed: list[Any] = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    else:
        listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Mapping) for each in listed):
        raise _refusal("give the points as a dict of lists, as in {'beta': [0.5, 1]}, or as a list of dicts")
    if not any(listed):
        raise _refusal("there are no points; give a parameter and its values, as in {'beta': [0.5, 1]}")
    points = [Point({_name(name): _plain(name, value) for name, value in each.items()}) for each in listed]
    copies = Counter(point.key for point in points)
    if repeated := next((point for point in points if copies[point.key] > 1), None):
        raise _refusal(
            f"the point {repeated} is given twice; for independent repeats, add a parameter that counts them"
        )
    return points


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise _refusal(f"the grid has {name}={values!r:.40}; give a list of values, even of one")
    if not (listed := list(values)):
        raise _refusal(f"the grid has no values of {name}")
    return listed


def _name(name: object) -> str:
    if not (isinstance(name, str) and name and name.isprintable()):
        raise _refusal(f"a parameter has the name {name!r:.40}; a name is printable text")
    return str(name)


def _plain(name: str, value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, list | tuple):
        return tuple(_plain(name, each) for each in value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | PurePath):
        return str.__str__(value) if isinstance(value, str) else str(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and not math.isnan(value):
        return float(value)
    raise _refusal(
        f"{name} has the value {value!r:.60}; a value is a real number, text, a boolean, None or a list of those. "
        "For any other object, sweep over names, and look the object up in the function"
    )


def _refusal(message: str) -> InvalidInputError:
    return InvalidInputError(message, field="points")
