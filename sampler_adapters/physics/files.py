"""Hamiltonians, couplings and states from users' files. `docs/systems.md` describes the formats."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.hamiltonian import Hamiltonian, from_strings
from sampler_adapters.physics.paulis import pauli_sum
from sampler_adapters.physics.system import MAX_QUBITS, System, finite_array

_MOST_BYTES = 256 * 2**20
_STRING = re.compile(r"[IXYZ]+")
_BROKEN_CELL = re.compile(r"#(N/A|(NV|N/D|N/B)\b|[¡¿]?[A-ZÄÖÜ/0]+[!?]|#{3,}[,;\t])")
Line = tuple[int, list[str]]


def read_hamiltonian(path: str | PathLike[str]) -> Hamiltonian:
    """From Pauli strings, a matrix as text, or a .npy file."""
    with _naming(path):
        content = _read(Path(path))
        if isinstance(content, list) and _has_strings(content):
            return from_strings([term for terms in _pauli_lines(content) for term in terms])
        return Hamiltonian.of_matrix(_matrix(content) if isinstance(content, list) else content)


def read_system(hamiltonian: str | Path, couplings: str | Path | None = None) -> System:
    """Read a small system from files.

    Args:
        hamiltonian: The file of H.
        couplings: The file of the couplings. By default they are X and Z on each qubit.

    Returns:
        Both, as matrices.
    """
    found = read_hamiltonian(hamiltonian)
    with _naming(hamiltonian):
        if couplings is None:
            return found.system
        matrix = found.matrix
    return with_couplings(matrix, couplings)


def with_couplings(hamiltonian: Operators, couplings: str | Path) -> System:
    """The couplings are a sum of Pauli strings on each line, or a .npy stack of matrices."""
    with _naming(couplings):
        content = _read(Path(couplings))
        if not isinstance(content, list):
            stack = content if content.ndim != 2 else content[None]
            return System(hamiltonian, stack, [f"A{number}" for number in range(len(np.atleast_1d(stack)))])
        lines = _pauli_lines(content)
        names = ["+".join(string for _, string in terms) for terms in lines]
        labels = [name if names.count(name) == 1 and len(name) <= 100 else f"A{at}" for at, name in enumerate(names)]
        if 16 * len(lines) * 4 ** min(len(lines[0][0][1]), MAX_QUBITS) > _MOST_BYTES:
            raise InvalidInputError(f"its {len(lines):,} couplings are too large for memory")
        return System(hamiltonian, [pauli_sum(terms) for terms in lines], labels)


def read_state(path: str | Path) -> Operators:
    """A state vector, as a row or a column, or a density matrix."""
    with _naming(path):
        content = _read(Path(path))
        return np.squeeze(_matrix(content) if isinstance(content, list) else content)


@contextmanager
def _naming(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}", field=error.field) from None
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None


def _read(path: Path) -> Operators | list[Line]:
    """An array, or the words of each line that has any."""
    if path.stat().st_size > _MOST_BYTES:
        raise InvalidInputError(f"it is too large for memory; the limit is {MAX_QUBITS} qubits")
    data = path.read_bytes()
    if data.startswith(b"\x93NUMPY"):
        try:
            return finite_array("the array", np.load(path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError, SyntaxError) as error:
            raise InvalidInputError(f"it is not an array of numbers ({error})") from None
    # Letters outside ASCII can only be in comments, or are refused below, so a legacy code page does no harm.
    text = data.decode(json.detect_encoding(data), errors="replace").replace("\N{MINUS SIGN}", "-")
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if broken := _BROKEN_CELL.search(line.partition("# ")[0]):
            raise InvalidInputError(
                f"line {number} has {broken[0].rstrip(',;')!r}, a spreadsheet's mark for a broken cell"
            )
        line = line.partition("#")[0].replace('"', " ").replace("'", " ").replace("*", " ")
        # Beside a semicolon or a tab, a comma between digits is a decimal point.
        line = re.sub(r"(?<=\d),(?=\d)", ".", line) if ";" in line or "\t" in line else line
        if words := [word for word in re.split(r"[\s,;]+", re.sub(r"(?<!\S)([+-])\s+(?=[\d.(])", r"\1", line)) if word]:
            lines.append((number, words))
    if not lines:
        raise InvalidInputError("it is empty")
    return lines


def _has_strings(lines: list[Line]) -> bool:
    return any(_STRING.fullmatch(word.upper()) for _, words in lines[:3] for word in words)


def _pauli_lines(lines: list[Line]) -> list[list[tuple[complex, str]]]:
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
            terms.append((_number(pair[0], number), pair[1]))
        parsed.append(terms)
        if {len(string) for _, string in terms} != {qubits := len(parsed[0][0][1])}:
            raise InvalidInputError(f"line {number} has a string of another length than the first, {qubits}")
    return parsed


def _matrix(lines: list[Line]) -> Operators:
    for number, words in lines:
        if len(words) != len(lines[0][1]):
            raise InvalidInputError(f"line {number} has {len(words)} numbers, and the first has {len(lines[0][1])}")
    matrix = np.array([[_number(word, number) for word in words] for number, words in lines])
    return matrix if matrix.imag.any() else matrix.real


def _number(word: str, line: int) -> complex:
    """As Python, NumPy, Fortran or MATLAB write one."""
    try:
        value = complex(
            re.sub(r"(?<=[\d.])i(?=\)?$)", "j", word.lower().replace("d", "e").replace("+-", "-").replace("+(", "("))
        )
    except ValueError:
        value = complex("nan")
    if not np.isfinite(value):
        raise InvalidInputError(f"line {line} has {word!r:.40}, which is not a finite number")
    return value
