"""Matrices and Pauli strings in plain text, with a row or some terms on each line, perhaps under a heading."""

import cmath
import re

import numpy as np

from monitor_service import InvalidInputError
from monitor_service.files.numbers import BROKEN_CELL, parse_complex
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.parsers.labelled import note_unread

_STRING = re.compile(r"[IXYZ]+", re.A | re.I)
_NUMBERED = re.compile(r"(?:[IXYZ]_?\d+ *)+|I", re.A | re.I)
# What Julia shows above a matrix, and what it prints around one.
_JULIA_TITLE = re.compile(r"\d+(×\d+|-element) \w+\{.*\}:")
_JULIA_LITERAL = re.compile(r"(?:(?:ComplexF|Float|Int)\d\d)?\[([^][]*)\]")
# An operator with its qubit in brackets, as in qml.PauliX(wires=['a']) or Z(q(0)).
_CALL = re.compile(r"(?:\bq\w+\.)?(?<![a-z])(?:Pauli)?(?:[IXYZ]|Identity)\([^)]*\)", re.I)
_PROSE = re.compile(r"(?<![\w.])(?!(?:[IXYZ]+|(?:[IXYZ]_?\d+)+|Identity|nan|inf|infinity|im|j)\b)[^\W\d_]", re.I)
_DASHES = re.compile(r"""[-–—=_:()[\]\s,;|"']+""")
_BRACKETED = re.compile(r"(?<![\w)+-])\(([\d.,]+(?:e[+-]?\d+)?)\)", re.I)
_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\d.,])")
_MOST_HEADING_LINES = 30
#: A line's number, and its words.
Line = tuple[int, list[str]]


def without_heading(text: str) -> str:
    """Blank a table's title, column names and units, and name them in a note.

    A line that may be a mistyped term is left, so that it is refused.
    """
    lines = text.split("\n")
    heading: dict[int, str] = {}
    for at, whole in enumerate(lines):
        line = whole.partition("#")[0].strip()
        if not _words(line) or _JULIA_TITLE.fullmatch(line):
            continue
        # A lone dash at the top is the sign of the first term.
        is_rule = _DASHES.fullmatch(line) and re.search("[-–—=_]", line) and (heading or "---" in line)
        is_heading = is_rule or _PROSE.search(_CALL.sub(" ", line))
        if not is_heading or len(heading) == _MOST_HEADING_LINES or BROKEN_CELL.search(whole) or _starts_as_term(line):
            break
        heading[at] = line
    else:
        return text
    while heading and _resembles(heading[max(heading)], line):
        heading.popitem()
    note_unread("lines above the table", (each.strip(",;\t") for each in heading.values()))
    return "\n".join("" if at in heading else each for at, each in enumerate(lines))


def _starts_as_term(line: str) -> bool:
    first_two = _words(line)[:2]
    return any(map(_is_number, first_two)) and any(
        _STRING.fullmatch(word) or _NUMBERED.fullmatch(word) or _CALL.match(word) for word in first_two
    )


def _resembles(line: str, row: str) -> bool:
    """Whether the line above a table's first row could be a row too."""
    words, cells = _words(line), _words(row)
    lengths = {len(cell) for cell in cells if _STRING.fullmatch(cell)}
    has_string = any(_STRING.fullmatch(word) and len(word) in lengths for word in words)
    has_numbered = _CALL.search(line) or re.search(r"(?<![a-z])[XYZ]_?\d", line, re.I)
    has_number_in_place = len(words) == len(cells) and any(map(_is_number, words))
    return bool(has_string or has_numbered or has_number_in_place or _is_number(words[0]))


def check_sign_is_clear(line: str, place: str) -> None:
    """Refuse (1.25) as a cell of its own, and elsewhere unless the line is a formula, in which brackets only group."""
    found = next(filter(None, (_BRACKETED.fullmatch(cell.strip()) for cell in line.split("\t"))), None)
    if found is None and not re.search(r"[*@[]|(?<!\S)[+-] ", line):
        found = _BRACKETED.search(line)
    if found:
        raise InvalidInputError(
            f"{place} has {found[0]:.40}, which is -{found[1]:.40} in a spreadsheet and +{found[1]:.40} in Python; "
            "write its sign, with no brackets"
        )


def check_commas_are_clear(text: str) -> None:
    """Refuse a cell such as 1,250 in a table whose other numbers have decimal points."""
    rows = [line.partition("#")[0] for line in text.split("\n")]
    if not any(re.search(r"\d\.\d", row) for row in rows):
        return
    for number, row in enumerate(rows, 1):
        if _with_points(row) != row and (found := _THOUSANDS.search(row)):
            raise InvalidInputError(
                f"line {number} has {found[0]}, whose comma may part thousands or be a decimal mark; write it with none"
            )


def rows_as_terms(text: str) -> str:
    """Rewrite each row of a coefficient and numbered Paulis as a product.

    >>> rows_as_terms('"X0 X1";-0,5')
    '-0.5 X0 X1'
    """
    lines, is_table, half_rows = text.split("\n"), False, []
    for at, whole in enumerate(lines):
        line = whole.partition("#")[0]
        check_sign_is_clear(line, f"line {at + 1}")
        cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", _with_points(line))]
        cells = sorted(filter(None, cells), key=_is_number, reverse=True)
        if not cells:
            lines[at] = ""
        elif len(cells) == 2 and _is_number(cells[0]) and _NUMBERED.fullmatch(cells[1]):
            lines[at], is_table = " ".join(cells), True
        elif len(cells) == 1 and (_is_number(cells[0]) or _NUMBERED.fullmatch(cells[0])):
            half_rows.append(at + 1)
    if is_table and half_rows:
        raise InvalidInputError(f"line {half_rows[0]} has an empty cell; each row needs a coefficient and its Paulis")
    return "\n".join(lines)


def words_by_line(text: str) -> list[Line]:
    """The number and the words of each line that has any."""
    if (literal := _JULIA_LITERAL.fullmatch(text.strip())) is not None:
        text = literal[1].replace(";", "\n")
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if broken := BROKEN_CELL.search(line.partition("# ")[0]):
            raise InvalidInputError(
                f"line {number} has {broken[0].rstrip(',;')!r}, a spreadsheet's mark for a broken cell"
            )
        line = line.partition("#")[0]
        check_sign_is_clear(line, f"line {number}")
        if (words := _words(line)) and not _JULIA_TITLE.fullmatch(line.strip()):
            lines.append((number, words))
    if not lines:
        raise InvalidInputError("it is empty")
    return lines


def _words(line: str) -> list[str]:
    line = _with_points(line.replace('"', " ").replace("'", " ").replace("*", " "))
    # Julia and MATLAB put spaces within a complex number. Between Pauli strings, that sign would join two terms.
    if not re.search(r"\b[IXYZ]+\b", line, re.I):
        line = re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.]+(?:[eEf][+-]?\d+)?(?:im|i|j)\b)", r"\1", line, flags=re.I)
    return re.findall(r"[^\s,;|]+", re.sub(r"(?<!\S)([+-])\s+(?=[\d.(])", r"\1", line))


def _with_points(line: str) -> str:
    """Beside a semicolon or a tab, a comma between digits is a decimal point."""
    return re.sub(r"(?<=\d),(?=\d)", ".", line) if ";" in line or "\t" in line else line


def _is_number(word: str) -> bool:
    """A lone I is the identity, and not the imaginary unit."""
    return not _STRING.fullmatch(word) and parse_complex(word) is not None


def has_strings(lines: list[Line]) -> bool:
    return any(_STRING.fullmatch(word) for _, words in lines[:3] for word in words)


def pauli_lines(lines: list[Line]) -> list[list[tuple[complex, str]]]:
    parsed: list[list[tuple[complex, str]]] = []
    for number, words in _paired(lines):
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


def _paired(lines: list[Line]) -> list[Line]:
    """If lines of strings and lines of their coefficients take turns, a line for each term. Otherwise the lines."""
    kinds = [{bool(_STRING.fullmatch(word)) for word in words} for _, words in lines]
    if len(lines) < 2 or kinds[:2] not in ([{True}, {False}], [{False}, {True}]):
        return lines
    for at in range(0, len(lines), 2):
        if kinds[at : at + 2] != kinds[:2] or len(lines[at][1]) != len(lines[at + 1][1]):
            raise InvalidInputError(
                f"strings and coefficients take turns, but line {lines[at][0]} and the next do not pair up"
            )
    return [
        (number, list(pair))
        for (number, upper), (_, lower) in zip(lines[::2], lines[1::2], strict=True)
        for pair in zip(upper, lower, strict=True)
    ]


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
