"""The names of array types, and checks of the numbers that users give. Each check is written so that NaN fails."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError

MOST_QUBITS = 100_000

Values = NDArray[np.float64]
#: One matrix or a stack of them, real or complex.
Operators = NDArray[np.inexact[Any]]


def check_positive(field: str, value: float) -> None:
    if not isinstance(value, Real) or not 0 < value < math.inf:
        raise InvalidInputError(f"{field} is {value!r}; it must be a positive number", field=field)


def check_fraction(field: str, value: float) -> None:
    if not isinstance(value, Real) or not 0 < value < 1:
        raise InvalidInputError(f"{field} is {value!r}; it must lie strictly between 0 and 1", field=field)


def check_count(field: str, value: int) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InvalidInputError(f"{field} is {value!r}; it must be a whole number from 1", field=field)


def check_qubits(qubits: int) -> None:
    check_count("qubits", qubits)
    if qubits > MOST_QUBITS:
        raise InvalidInputError(f"qubits is {qubits:,}; the limit is {MOST_QUBITS:,}", field="qubits")


def checked_qubits(field: str, given: Any) -> list[int]:
    """The numbers of a device's qubits, from a collection of them or from text such as "3,17"."""
    try:
        qubits = [int(word) for word in given.replace(",", " ").split()] if isinstance(given, str) else list(given)
    except (TypeError, ValueError):
        qubits = [-1]
    if not all(isinstance(each, Integral) and not isinstance(each, bool) and int(each) >= 0 for each in qubits):
        raise InvalidInputError(
            f"{field} has {given!r:.60}; it must list whole numbers from 0, such as 3,17", field=field
        )
    return [int(each) for each in qubits]


def checked_number(name: str, value: float, least: float) -> float:
    if not isinstance(value, Real) or not least <= value <= 1e9:
        raise InvalidInputError(f"{name} is {value!r}; it must be a number from {least:g} to 1e9", field=name)
    return float(value)
