"""Shots that come as text, in Qiskit's convention: clbit 0 is the rightmost digit."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError

MAX_SHOTS = 10_000_000
MAX_BITS = 2**30

_HEX = re.compile("0[xX][0-9a-fA-F]+")
_BINARY = re.compile("(0b)?[01]+")


def check_size(shots: int, width: int) -> None:
    """Called before unpacking, since a few bytes of counts can stand for any number of shots."""
    if shots > MAX_SHOTS or shots * width > MAX_BITS:
        raise InvalidInputError(
            f"there are {shots:,} shots of {width:,} bits; the limits are {MAX_SHOTS:,} shots and {MAX_BITS:,} bits"
        )


def bits_from_memory(memory: Sequence[Any], widths: Sequence[int]) -> NDArray[np.bool_]:
    """A row for each shot, clbit 0 first. `widths` are the registers', in the circuit's order.

    >>> bits_from_memory(["1 10", "0x6", "1"], [3, 1]).astype(int).tolist()
    [[0, 1, 0, 1], [0, 1, 1, 0], [1, 0, 0, 0]]
    """
    return _unpack([_number(shot, widths) for shot in memory], sum(widths))


def bits_from_counts(counts: Mapping[Any, Any], widths: Sequence[int]) -> NDArray[np.bool_]:
    """As `bits_from_memory`, in a shuffled order that the counts alone decide. They can feed only an ensemble.

    The rule looks at the record as it grows, so equal outcomes must not come together; and a resend must match.
    """
    tally: dict[int, int] = {}
    for outcome, count in counts.items():
        number = _number(outcome, widths)
        if not isinstance(count, Integral) or int(count) < 0:
            raise InvalidInputError(f"the count of {outcome!r:.40} is {count!r:.40}; it must be a number of shots")
        tally[number] = tally.get(number, 0) + int(count)
    check_size(sum(tally.values()), sum(widths))
    numbers = sorted(number for number, count in tally.items() if count)
    seed = " ".join(f"{number:x}:{tally[number]}" for number in numbers).encode()
    rows = np.arange(len(numbers)).repeat([tally[number] for number in numbers])
    # Sorting by hashed keys gives the same order in every NumPy release, which a Generator does not promise.
    keys = np.frombuffer(hashlib.shake_128(seed).digest(8 * len(rows)), "<u8")
    return _unpack(numbers, sum(widths))[rows[keys.argsort(kind="stable")]]


def _number(shot: Any, widths: Sequence[int]) -> int:
    if isinstance(shot, Integral) and int(shot) >= 0:
        shot = hex(int(shot))
    if not isinstance(shot, str):
        raise InvalidInputError(f"a shot is {shot!r:.40}, not a string of bits; IQ data must be classified first")
    parts = shot.split()[::-1]
    if len(parts) != len(widths):
        if len(parts) != 1 and sum(map(len, parts)) != sum(widths):
            raise InvalidInputError(f"the shot {shot!r:.60} does not fit registers of {list(widths)} bits")
        parts, widths = ["".join(shot.split())], [sum(widths)]
    number = shift = 0
    for part, width in zip(parts, widths, strict=True):
        if _HEX.fullmatch(part):
            value = int(part, 16)
            length = value.bit_length()
        elif _BINARY.fullmatch(part):
            value, length = int(part, 2), len(part.removeprefix("0b"))
        else:
            raise InvalidInputError(f"the shot {shot!r:.60} is neither binary nor hexadecimal with 0x")
        if length > width:
            raise InvalidInputError(f"the shot {shot!r:.60} has {length} bits where {width} are expected")
        number, shift = number | value << shift, shift + width
    return number


def _unpack(numbers: Sequence[int], width: int) -> NDArray[np.bool_]:
    if not numbers:
        raise InvalidInputError("the result has no shots")
    check_size(len(numbers), width)
    size = (width + 7) // 8
    packed = np.frombuffer(b"".join(number.to_bytes(size, "little") for number in numbers), np.uint8)
    return np.unpackbits(packed.reshape(-1, size), axis=1, count=width, bitorder="little").view(bool)
