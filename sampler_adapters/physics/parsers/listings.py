"""Hamiltonians that are listed: JSON, and Python's or Qiskit's print of a list. Nothing is evaluated."""

import json
import re
from collections.abc import Hashable
from typing import Any

from monitor_service import InvalidInputError
from monitor_service.files.numbers import parse_complex
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian, from_strings
from sampler_adapters.physics.operators.paulis import PROJECTORS
from sampler_adapters.physics.parsers.labelled import from_labelled, note_unread, order_log
from sampler_adapters.physics.parsers.plain_text import check_sign_is_clear

STRING_ORDER = "Pauli strings are in Qiskit's order: the last letter is qubit 0."

_SPARSE_PAULI_OP = re.compile(r"SparsePauliOp\(\[([^]]*)\],\s*coeffs=\[([^]]*)\]\)")
_PYTHON_NUMBER = re.compile(
    r"(?:np\.\w+)?\(([-+.\deE]+j)\)|np\.\w+\(([-+.\deE]+)\)|(?<![\w.'\"])(-?[.\d]+(?:e[-+]?\d+)?j)"
)
_NAMES = ("label", "pauli", "string", "term"), ("coeff", "coefficient", "weight", "value")
_MODIFIER_KEY = re.compile("qubit|wire|site|target|imag|sign|phase", re.I)
_PLACES_KEY = re.compile("qarg|index|indices|support|position|mode|spin", re.I)
# The last three are the marks that encoders put on a complex number.
_COMPLEX_KEYS = {"real", "imag", "cirq_type", "__complex__", "__class__"}


def is_listing(text: str) -> bool:
    return re.match(r"""SparsePauliOp\(|\{|\[\s*[\[({"']""", text) is not None


def parse_listing(text: str) -> Hamiltonian | list[list[complex]]:
    """A Hamiltonian of Pauli strings, or the rows of a matrix."""
    if "..." in text:
        raise InvalidInputError("its print is cut short with '...'; save to_list() of the operator, or a .npy file")
    if text.startswith("SparsePauliOp"):
        return _sparse_pauli_op(text)
    document = _document(text)
    if isinstance(document, dict) and "cirq_type" in document:
        return _cirq_sum(document)
    if isinstance(document, dict) and "paulis" in document:
        note_unread("keys beside 'paulis'", (key for key in document if key != "paulis"))
        document = document["paulis"]
    elif isinstance(document, dict):
        document = [list(pair) for pair in document.items()]
    if not isinstance(document, list) or not document:
        raise InvalidInputError('it must list terms, as in [["IZZ", -1.0], ["XII", 0.5]]')
    unread: set[str] = set()
    entries = [_pair(entry, unread) if isinstance(entry, dict) else entry for entry in document]
    note_unread("keys of the terms", sorted(unread))
    if not all(isinstance(entry, list) for entry in entries):
        raise InvalidInputError('each term must be a string and its coefficient, as in ["IZZ", -1.0]')
    if len(entries[0]) == 3 and _is_word(entries[0][0]) and isinstance(entries[0][1], list):
        return from_labelled(_sparse_term(entry) for entry in entries)
    if not any(map(_is_string, entries[0])):
        return [[_coefficient(cell) for cell in row] for row in entries]
    return _of_strings(list(map(_string_term, entries)))


def _of_strings(terms: list[tuple[str, complex]]) -> Hamiltonian:
    order_log.info(STRING_ORDER)
    return from_strings(terms)


def _sparse_pauli_op(text: str) -> Hamiltonian:
    if (found := _SPARSE_PAULI_OP.fullmatch(text)) is None:
        raise InvalidInputError("it is not the whole print of one SparsePauliOp with numbers for coefficients")
    strings, sizes = (re.sub(r"""[\s'"]""", "", part).split(",") for part in found.groups())
    if len(strings) != len(sizes):
        raise InvalidInputError(f"it has {len(strings)} strings and {len(sizes)} coefficients")
    return _of_strings(list(zip(strings, map(_coefficient, sizes), strict=True)))


def _document(text: str) -> Any:
    """Python's print of a list differs from JSON in its quotes, its tuples and its complex numbers."""
    quoted = _PYTHON_NUMBER.sub(lambda found: f'"{found[found.lastindex or 0]}"', text)
    respelt = re.sub(r",\s*(?=[]}])", "", quoted.translate(str.maketrans("()'", '[]"')))
    problem: Exception | None = None
    for attempt in (text, respelt):
        try:
            return json.loads(attempt, object_pairs_hook=_unique)
        except (ValueError, RecursionError) as error:
            problem = problem or error
    raise InvalidInputError(f"it starts like JSON or a Python list, but is neither ({problem!s:.80})")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return mapping


def _is_string(value: Any) -> bool:
    return isinstance(value, str) and not value.upper().strip("IXYZ")


def _is_word(value: Any) -> bool:
    """Whether a value is text with only the letters of Paulis and of projectors."""
    return isinstance(value, str) and not value.strip("IXYZixyz" + "".join(PROJECTORS))


def _pair(entry: dict[str, Any], unread: set[str]) -> list[Any]:
    """A term's string and coefficient. Its other keys are added to `unread`."""
    used = [next((name for name in names if name in entry), "") for names in _NAMES]
    for key in sorted(entry.keys() - used):
        if _MODIFIER_KEY.match(key) or _may_be_qubits(key, entry[key], entry.get(used[0])):
            raise InvalidInputError(
                f"a term has {key!r:.40}, which would change it and is not read; write terms as "
                '["IZZ", -1.0] or ["ZZ", [0, 1], -1.0]'
            )
        unread.add(key)
    return [entry.get(key) for key in used]


def _may_be_qubits(key: str, value: Any, letters: Any) -> bool:
    """Whether a key's value is a list that may place the letters: by the key's name, or as an integer for each."""
    if not isinstance(value, list):
        return False
    has_one_each = isinstance(letters, str) and len(value) == len(letters)
    return bool(_PLACES_KEY.match(key)) or (has_one_each and all(type(each) is int for each in value))


def _string_term(entry: list[Any]) -> tuple[str, complex]:
    strings, others = [part for part in entry if _is_string(part)], [part for part in entry if not _is_string(part)]
    if len(strings) != 1 or len(others) not in (1, 2):
        raise InvalidInputError(f'{entry!r:.60} must be a Pauli string and its coefficient, as in ["IZZ", -1.0]')
    return strings[0], _coefficient(others[0] if len(others) == 1 else others)


def _sparse_term(entry: list[Any]) -> tuple[list[tuple[Hashable, str]], complex]:
    parts: list[Any] = entry if len(entry) == 3 else [None] * 3
    letters, qubits, size = parts
    are_numbers = isinstance(qubits, list) and all(type(qubit) is int and qubit >= 0 for qubit in qubits)
    if not (_is_word(letters) and are_numbers and len(set(qubits)) == len(qubits) == len(letters)):
        raise InvalidInputError(f'{entry!r:.60} must be letters, their qubits and a number, as in ["ZZ", [0, 1], -1.0]')
    return list(zip(qubits, letters, strict=True)), _coefficient(size)


def _coefficient(value: Any) -> complex:
    """A number, its text, or its real and imaginary parts."""
    if isinstance(value, str):
        check_sign_is_clear(value, "it")
    if isinstance(value, dict) and (others := sorted(value.keys() - _COMPLEX_KEYS)):
        raise InvalidInputError(f"a coefficient has the key {others[0]!r:.40}; its parts must be 'real' and 'imag'")
    parts = [value.get("real"), value.get("imag", 0)] if isinstance(value, dict) else value
    if not isinstance(parts, list):
        parts = [value, 0]
    numbers = [parse_complex(str(part)) if type(part) in (int, float, str) else None for part in parts]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InvalidInputError(f"{value!r:.40} is not a number")
    return numbers[0] + 1j * numbers[1]


def _cirq_sum(document: dict[str, Any]) -> Hamiltonian:
    """Read a sum or a string, of Paulis or of projectors, as `cirq.to_json` writes it."""

    def qubit(entry: dict[str, Any]) -> Hashable:
        if entry["cirq_type"] == "GridQubit":
            return int(entry["row"]), int(entry["col"])
        if entry["cirq_type"] not in ("LineQubit", "NamedQubit"):
            raise InvalidInputError(f"it has a {entry['cirq_type']!r:.40}; use LineQubit, GridQubit or NamedQubit")
        return int(entry["x"]) if "x" in entry else str(entry["name"])

    def letter(factor: Any) -> str:
        return str(factor["cirq_type"].removeprefix("_Pauli") if isinstance(factor, dict) else factor)

    try:
        kind = document["cirq_type"]
        if kind in ("PauliString", "ProjectorString"):
            factors = document["qubit_pauli_map" if kind == "PauliString" else "projector_dict"]
            items = [(factors, document["coefficient"])]
        else:
            items = document["linear_dict" if kind == "ProjectorSum" else "items"]
        terms = [([(qubit(place), letter(each)) for place, each in word], _coefficient(size)) for word, size in items]
    except InvalidInputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InvalidInputError(f"it is Cirq's {document['cirq_type']!r:.40}, and not a whole PauliSum") from None
    if any(each not in ("X", "Y", "Z", "0", "1") for word, _ in terms for _, each in word):
        raise InvalidInputError("its sum has a gate that is no Pauli and no projector on a bit")
    return from_labelled(terms)
