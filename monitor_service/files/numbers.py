"""Numbers and empty cells in text, as people and programs write them. No other module parses a number."""

import re

#: A spreadsheet's mark in place of a number, in any of its languages: #N/A, #NV, #DIV/0!, #NAME?, or the #### of a
#: column that is too narrow.
BROKEN_CELL = re.compile(r"#(N/A|(NV|N/D|N/B)\b|[¡¿]?[A-ZÄÖÜ/0]+[!?]|#{3,}[,;\t])")
#: Stands for a spreadsheet's formula that has no saved value.
UNCALCULATED = "#UNCALCULATED!"
# Fortran drops the letter when an exponent has three digits: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|(?<=\.)()|([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)", re.A | re.I
)
#: All white space, as for NumPy's parser, and the invisible characters that editors leave.
PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff\x1a"
_FILLER = ' \t,;|"\u00a0\ufeff\x1a'
_MINUSES = str.maketrans("\u2212\u2013", "--")
_BRACKETED = re.compile(r"([+-]?)\((.*)\)")
# The imaginary part starts at the last sign that is not an exponent's.
_COMPLEX = re.compile(r"(?:(.*[^ed+-])\+?(?=[+-]))?([+-]?(?:[^+-]|(?<=[ed])[+-])*?)\*?(?:im|i|j)")


def is_empty(line: str) -> bool:
    """Whether a line has only delimiters, quotes and white space."""
    return not line.strip(_FILLER)


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """None unless the cell is a number and nothing else. The other mark may part thousands, so is refused."""
    cell = cell.strip(PADDING).translate(_MINUSES)
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if (match := _NUMBER.fullmatch(cell)) is None or (match[4] and "." not in match[1]):
        return None
    return float(f"{match[1]}e{match[2] or match[4] or 0}" if match[1] else cell)


def parse_complex(word: str) -> complex | None:
    """None unless the word is a complex number, as Python, NumPy, MATLAB or Julia writes one.

    >>> [parse_complex(word) for word in ("-(1+2j)", "1.5D0-2e-1i", "0.5f0+1im", "1+-2j", "j", "1+2")]
    [(-1-2j), (1.5-0.2j), (0.5+1j), (1-2j), 1j, None]
    """
    word, sign = word.strip(PADDING).translate(_MINUSES).lower(), 1
    if (bracketed := _BRACKETED.fullmatch(word)) is not None:
        word, sign = bracketed[2].strip(), -1 if bracketed[1] == "-" else 1
    # Julia writes single precision as 0.5f0, and Python allows 1_000.
    word = re.sub(r"(?<=\d)f(?=[+-]?\d)", "e", re.sub(r"(?<=\d)_(?=\d)", "", word))
    real, imaginary = word, "0"
    if len(word) <= 200 and (parts := _COMPLEX.fullmatch(word)) is not None:
        real, imaginary = parts[1] or "0", f"{parts[2]}1" if parts[2] in ("", "+", "-") else parts[2]
    if (x := parse_number(real)) is None or (y := parse_number(imaginary)) is None:
        return None
    return complex(sign * x, sign * y)
