"""Matrices and Pauli strings in plain text, with a row or some terms on each line."""

import cmath
import re

import numpy as np

from monitor_service import InvalidInputError
from monitor_service.files.numbers import BROKEN_CELL, parse_complex
from sampler_adapters.physics.arrays import Operators

_STRING = re.compile(r"[IXYZ]+", re.A | re.I)
# What Julia shows above a matrix, and what it prints around one.
_JULIA_TITLE = re.compile(r"\d+(×\d+|-element) \w+\{.*\}:")
_JULIA_LITERAL = re.compile(r"(?:(?:ComplexF|Float|Int)\d\d)?\[([^][]*)\]")
#: A line's number, and its words.
Line = tuple[int, list[str]]


def words_by_line(text: str) -> list[Line]:
    """Of the lines that have any."""
    if (literal := _JULIA_LITERAL.fullmatch(text.strip())) is not None:
        text = literal[1].replace(";", "\n")
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if broken := BROKEN_CELL.search(line.partition("# ")[0]):
            raise InvalidInputError(
                f"line {number} has {broken[0].rstrip(',;')!r}, a spreadsheet's mark for a broken cell"
            )
        line = line.partition("#")[0].replace('"', " ").replace("'", " ").replace("*", " ")
        # Beside a semicolon or a tab, a comma between digits is a decimal point.
        line = re.sub(r"(?<=\d),(?=\d)", ".", line) if ";" in line or "\t" in line else line
        # Julia and MATLAB put spaces within a complex number. Between Pauli strings, that sign would join two terms.
        if not re.search(r"\b[IXYZ]+\b", line, re.I):
            line = re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.]+(?:[eEf][+-]?\d+)?(?:im|i|j)\b)", r"\1", line, flags=re.I)
        words = re.findall(r"[^\s,;]+", re.sub(r"(?<!\S)([+-])\s+(?=[\d.(])", r"\1", line))
        if words and not _JULIA_TITLE.fullmatch(line.strip()):
            lines.append((number, words))
    if not lines:
        raise InvalidInputError("it is empty")
    return lines


def has_strings(lines: list[Line]) -> bool:
    return any(_STRING.fullmatch(word) for _, words in lines[:3] for word in words)


def pauli_lines(lines: list[Line]) -> list[list[tuple[complex, str]]]:
    parsed: list[list[tuple[complex, str]]] = []
    for number, words in lines:
        terms = []
        for at in range(0, len(words), 2):
            pair = sorted(words[at : at + 2], key=lambda word: bool(_STRING.fullmatch(word)))
            if len(pair) != 2 or not _STRING.fullmatch(pair[1]):
                raise InvalidInputError(
                    f"line {number} must be a coefficient and a string of I, X, Y and Z, such as '-0.5 IZZ'; "
                    "start a comment or a header with #"
                )
            terms.append((_number(pair[0], number), pair[1].upper()))
        parsed.append(terms)
        if {len(string) for _, string in terms} != {qubits := len(parsed[0][0][1])}:
            raise InvalidInputError(f"line {number} has a string of another length than the first, {qubits}")
    return parsed


def matrix_of(lines: list[Line]) -> Operators:
    for number, words in lines:
        if len(words) != len(lines[0][1]):
            raise InvalidInputError(f"line {number} has {len(words)} numbers, and the first has {len(lines[0][1])}")
    matrix = np.array([[_number(word, number) for word in words] for number, words in lines])
    return matrix if matrix.imag.any() else matrix.real


def _number(word: str, line: int) -> complex:
    if (value := parse_complex(word)) is None or not cmath.isfinite(value):
        raise InvalidInputError(f"line {line} has {word!r:.40}, which is not a finite number")
    return value
