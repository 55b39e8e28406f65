"""Sums of Pauli operators on numbered qubits, as OpenFermion, PennyLane, Cirq and Qiskit print them.

The text is parsed, and never evaluated:

    sum     = product, with + or - or a line end between
    product = factor, with * or @ or nothing between
    factor  = number | X0 | X(0) | X(q(0)) | I | -factor | (sum) | [sum] | []
"""

import cmath
import re
from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple

from monitor_service import InvalidInputError
from monitor_service.files.numbers import parse_complex
from sampler_adapters.physics.operators.paulis import MOST_TERMS
from sampler_adapters.physics.parsers.labelled import order_log

#: A product of Paulis, as pairs of a qubit's label and its letter.
Word = frozenset[tuple[Hashable, str]]
Sum = dict[Word, complex]

_MOST_DEPTH = 50
_INDEX = r"-?\d{1,9}"
_LABEL = rf"""{_INDEX}|'[^'\n]{{1,60}}'|"[^"\n]{{1,60}}"|q\({_INDEX}(?:,\ ?{_INDEX})?\)|[a-z_]\w{{0,60}}"""
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|\#.*)|(?P<newline>\n)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[edf][+-]?\d+)?(?:im|j|i)?(?![\d.]))
    |(?P<identity>(?:q[a-z]{{1,2}}\.)?I(?:dentity)?(?:\((?:wires=)?(?:\[[^][()\n]*\]|{_LABEL})?\)|_?\d+|\b))
    |(?P<pauli>(?:q[a-z]{{1,2}}\.)?(?:Pauli)?(?P<letter>[XYZ])
        (?:_?(?P<index>\d{{1,9}})(?![\d.])|\((?:wires=)?\[?(?P<label>{_LABEL})\]?\)))
    |(?P<mark>[-+*@()\[\]])""",
    re.A | re.I | re.X,
)
_ONE: Word = frozenset()


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    starts_line: bool
    value: Sum
    #: For a sign: it has space before it and none after, like that of a number in a column.
    is_attached: bool = False


class _Written(NamedTuple):
    """How one term of the outermost sum was written."""

    first: _Token
    has_number: bool
    has_operator: bool
    #: The term's coefficient has no real part, as that of '+0j X0'.
    is_imaginary: bool

    @property
    def is_signed(self) -> bool:
        return self.first.text in ("+", "-")


def has_numbered_qubits(text: str) -> bool:
    return re.search(r"(?i)(?:(?<![a-z_])|Pauli)[XYZ](?:_?\d|\()|\d\)? \[\]", text) is not None


def parse_sum(text: str) -> tuple[Sum, set[Hashable]]:
    """The terms, and every qubit that is named.

    >>> parse_sum("0.5 * (X(0) + I(1)) - 2 [X0]")[0]
    {frozenset({(0, 'X')}): (-1.5+0j), frozenset(): (0.5+0j)}
    """
    parser = _Parser(text)
    return parser.whole(), parser.qubits


class _Parser:
    def __init__(self, text: str) -> None:
        self.qubits: set[Hashable] = set()
        self._tokens = self._scan(text)
        self._next = next(self._tokens)
        self._operators = self._numbers = 0
        self._written: list[_Written] = []
        self._room = 4 * MOST_TERMS

    def whole(self) -> Sum:
        total = self._sum(0)
        _check_one_reading(self._written)
        if self._next.kind != "end":
            raise self._unexpected()
        return total

    def _sum(self, depth: int) -> Sum:
        total: Sum = {}
        while True:
            first, numbers, operators = self._next, self._numbers, self._operators
            product = self._product(depth)
            for word, coefficient in product.items():
                total[word] = total.get(word, 0) + coefficient
            if not depth:
                is_imaginary = not any(coefficient.real for coefficient in product.values())
                self._written.append(
                    _Written(first, self._numbers > numbers, self._operators > operators, is_imaginary)
                )
            is_new_line = not depth and self._next.starts_line and self._next.kind != "end"
            if self._next.text not in ("+", "-") and not is_new_line:
                return total

    def _product(self, depth: int) -> Sum:
        product = self._factor(depth)
        while True:
            is_beside = self._next.kind in ("pauli", "identity") or self._next.text in ("(", "[")
            if self._next.text in ("*", "@"):
                self._advance()
            elif not is_beside or self._next.starts_line:
                return product
            product = self._times(product, self._factor(depth))

    def _factor(self, depth: int) -> Sum:
        sign = 1
        while self._next.text in ("+", "-"):
            sign *= -1 if self._advance().text == "-" else 1
        if self._next.text in ("(", "[") and depth < _MOST_DEPTH:
            closing = ")" if self._advance().text == "(" else "]"
            is_identity = self._next.text == closing == "]"
            self._operators += is_identity
            value = {_ONE: 1 + 0j} if is_identity else self._sum(depth + 1)
            if self._next.text != closing:
                raise self._unexpected()
            self._advance()
        elif self._next.value:
            self._operators += self._next.kind != "number"
            self._numbers += self._next.kind == "number"
            value = self._advance().value
        else:
            raise self._unexpected()
        return value if sign > 0 else {word: -coefficient for word, coefficient in value.items()}

    def _times(self, left: Sum, right: Sum) -> Sum:
        product: Sum = {}
        for first, first_size in left.items():
            for second, second_size in right.items():
                if (room := self._room - 1 - (len(first) + len(second)) // 8) < 0:
                    raise InvalidInputError(f"it multiplies out to too many terms; the limit is about {MOST_TERMS:,}")
                self._room = room
                word, phase = _multiply(first, second)
                product[word] = product.get(word, 0) + phase * first_size * second_size
        return product

    def _advance(self) -> _Token:
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _unexpected(self) -> InvalidInputError:
        if self._next.kind == "end":
            return InvalidInputError(f"it ends at line {self._next.line} in the middle of a term; is it cut short?")
        return InvalidInputError(f"line {self._next.line} has {self._next.text!r:.40} where it cannot stand")

    def _scan(self, text: str) -> Iterator[_Token]:
        at, line, starts_line = 0, 1, True
        while at < len(text):
            if (found := _TOKEN.match(text, at)) is None:
                raise InvalidInputError(
                    f"line {line} has {text[at : at + 30].splitlines()[0]!r}, which is no number and no Pauli operator"
                )
            at, kind = found.end(), found.lastgroup or ""
            if kind == "newline":
                line, starts_line = line + 1, True
            elif kind != "space":
                is_attached = text[found.start() - 1].isspace() and not text[at : at + 1].isspace()
                yield _Token(kind, found[0], line, starts_line, self._value(found, line), is_attached)
                starts_line = False
        yield _Token("end", "", line - text.endswith("\n"), True, {})

    def _value(self, found: re.Match[str], line: int) -> Sum:
        if found["number"]:
            if (number := parse_complex(found[0])) is None or not cmath.isfinite(number):
                raise InvalidInputError(f"line {line} has {found[0]!r:.40}, which is not a finite number")
            return {_ONE: number}
        if found["identity"]:
            # An idle qubit is part of the system all the same.
            wires = re.sub(r"^[^\d(]*\(?(wires=)?|\)$", "", found[0])
            self.qubits.update(_qubit(label) for label in re.findall(_LABEL, wires, re.A | re.I))
            return {_ONE: 1 + 0j}
        if found["pauli"]:
            self.qubits.add(qubit := _qubit(found["index"] or found["label"]))
            return {frozenset({(qubit, found["letter"].upper())}): 1 + 0j}
        return {}


def _check_one_reading(terms: list[_Written]) -> None:
    """Refuse a sum in which a term could as well be a part of the term before it."""
    is_running = any(term.first.text == "+" or not term.first.starts_line for term in terms[1:])
    has_coefficients, doubtful = any(term.has_number for term in terms), []
    for before, term in pairwise(terms):
        line, is_on_same_line = term.first.line, not term.first.starts_line
        if not term.is_signed and is_running and not (term.has_number and term.has_operator and before.has_operator):
            raise InvalidInputError(
                f"line {line} may go on with the term before it, or start a new one; join the two lines, or put + "
                "between them"
            )
        if not term.has_operator and not before.has_number:
            # 'Z0 Z1 -1.0' is a row of a table, and 'Z0 + Z1 - 1.0' is a difference.
            if before.first.starts_line or term.first.starts_line or term.first.is_attached:
                raise _stray_number(line)
        elif not before.has_operator:
            # As in '0.5' above 'X0', in '0.5+0j X0', and in '1 -0.5 X0', whose 1 numbers the row.
            is_coefficient = term.is_imaginary if term.is_signed else not term.has_number
            if is_coefficient or (is_on_same_line and term.first.is_attached):
                raise _stray_number(before.first.line)
        if has_coefficients and not term.is_signed and not term.has_number:
            doubtful.append(line)
    if doubtful:
        order_log.warning("Line %d has no coefficient, and is taken as a term of its own, times 1.", doubtful[0])


def _stray_number(line: int) -> InvalidInputError:
    return InvalidInputError(
        f"line {line} has a number with no operator after it; put each coefficient before its Paulis, a complex one "
        "in brackets, and write a constant as 1.5 * I"
    )


def _qubit(label: str) -> Hashable:
    """A number, the pair of a grid's qubit, or a name."""
    if not re.fullmatch(rf"{_INDEX}|[qQ]\(.*\)", label):
        return label.strip("'\"")
    numbers = tuple(map(int, re.findall(_INDEX, label)))
    return numbers if len(numbers) > 1 else numbers[0]


def _multiply(first: Word, second: Word) -> tuple[Word, complex]:
    letters, phase = dict(first), 1 + 0j
    for qubit, letter in second:
        if (held := letters.pop(qubit, None)) is None:
            letters[qubit] = letter
        elif held != letter:
            (letters[qubit],) = set("XYZ") - {held, letter}
            phase *= 1j if held + letter in "XYZX" else -1j
    return frozenset(letters.items()), phase
