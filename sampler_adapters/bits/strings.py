"""Shots that come as text, where clbit 0 is the rightmost digit for Qiskit, and the leftmost for Braket and Cirq."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.bits.decoder import content_order

BitOrder = Literal["zero-last", "zero-first"]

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


def bits_from_memory(memory: Sequence[Any], widths: Sequence[int], order: BitOrder | None = None) -> NDArray[np.bool_]:
    """A row for each shot, clbit 0 first. `widths` are the registers', in the circuit's order.

    >>> bits_from_memory(["1 110", "0x6", "1"], [3, 1]).astype(int).tolist()
    [[0, 1, 1, 1], [0, 1, 1, 0], [1, 0, 0, 0]]
    >>> bits_from_memory(["011 1"], [3, 1], "zero-first").astype(int).tolist()
    [[0, 1, 1, 1]]
    """
    step = -1 if order == "zero-first" else 1
    return _unpack([_number(shot, widths[::step]) for shot in memory], sum(widths))[:, ::step]


def bits_from_counts(
    counts: Mapping[Any, Any], widths: Sequence[int], order: BitOrder | None = None
) -> NDArray[np.bool_]:
    """As `bits_from_memory`, in a shuffled order that the counts alone decide. They can feed only an ensemble."""
    step = -1 if order == "zero-first" else 1
    tally: dict[int, int] = {}
    for outcome, count in counts.items():
        number = _number(outcome, widths[::step])
        if not isinstance(count, Integral) or int(count) < 0:
            raise InvalidInputError(f"the count of {outcome!r:.40} is {count!r:.40}; it must be a number of shots")
        tally[number] = tally.get(number, 0) + int(count)
    check_size(sum(tally.values()), sum(widths))
    bits = _unpack([number for number, count in tally.items() if count], sum(widths))[:, ::step]
    bits = bits.repeat([count for count in tally.values() if count], axis=0)
    return bits[content_order(bits)]


def check_width(shots: Iterable[Any], widths: Sequence[int]) -> None:
    """Refuse bare digits that never reach the manifest's width, since padding them could make events up.

    Some providers drop leading zeros, but then some shot is as wide as the circuit.
    """
    texts = [shot.split() for shot in set(shots) if isinstance(shot, str)]
    bare = ["".join(parts) for parts in texts if parts and not any(part[:2] in ("0x", "0X", "0b") for part in parts)]
    is_split = len(widths) > 1 and any(len(parts) == len(widths) for parts in texts)
    width, widest = sum(widths), max(map(len, bare), default=0)
    is_padded = any(text[0] == "0" and len(text) > 1 for text in bare)
    if widest == width or set(bare) <= {"0"}:
        return
    if is_split and not any(part[0] == "0" and len(part) > 1 for parts in texts for part in parts):
        return
    example = max(bare, key=lambda text: (len(text), text))
    if is_padded:
        raise InvalidInputError(
            f"no shot is as wide as the manifest's {width} bits: the widest, {example!r:.40}, has {widest}; "
            "the result may hold only one of the registers, or be another circuit's"
        )
    raise InvalidInputError(
        f"no shot is as wide as the manifest's {width} bits, so {example!r:.40} could be binary with its leading zeros "
        "dropped, or a decimal integer; write every bit, or put 0b or 0x in front"
    )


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
