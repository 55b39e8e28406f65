"""Hamiltonians, couplings and states from users' files. `docs/guides/hamiltonians.md` describes the formats."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from monitor_service import InvalidInputError
from monitor_service.files import sheets
from monitor_service.files.array_formats import npz_arrays, open_arrays, open_zip
from monitor_service.files.matlab import SparseArray
from monitor_service.files.named_arrays import Array, Arrays, Unread, check_readable, choose, damage_named, whole
from monitor_service.files.numbers import BROKEN_CELL, UNCALCULATED
from monitor_service.files.source import Kind, check_is_text, encoding_of, kind_of, open_source
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian, from_strings
from sampler_adapters.physics.operators.paulis import PROJECTORS, pauli_sum
from sampler_adapters.physics.operators.system import MAX_QUBITS, System, check_dimension, finite_array
from sampler_adapters.physics.parsers.expressions import has_numbered_qubits, parse_sum
from sampler_adapters.physics.parsers.labelled import from_labelled, note_unread, order_log
from sampler_adapters.physics.parsers.listings import STRING_ORDER, is_listing, parse_listing
from sampler_adapters.physics.parsers.plain_text import (
    check_commas_are_clear,
    has_strings,
    matrix_of,
    pauli_lines,
    rows_as_terms,
    without_heading,
    words_by_line,
)

# What OpenFermion saves, and Qiskit prints, around a sum.
_WRAPPED = re.compile(r"QubitOperator:(.*)|<SparseObservable with \d+ terms? on (\d{1,9}) qubits?:(.*)>", re.S)
_COMMENT = re.compile(r"(?m)(#|^\s*//).*")

#: The most that a file may hold, counted without compression.
MOST_BYTES = 256 * 2**20
INTEGRALS = (
    "molecular integrals, which are no operator on qubits; make one of them first, as by OpenFermion's "
    "jordan_wigner(InteractionOperator(...)) or Qiskit Nature's JordanWignerMapper"
)
_INTEGRAL_NAME = re.compile(r"(?<![a-z])((one|two)_?(body|electron)|h[12]e|int[12]e|hcore|eri(?![a-z]))", re.I)
# In any group of an HDF5 file. A small h is the chemists' name for the one-body integrals.
_HAMILTONIAN_NAME = re.compile(r"(.*/)?(?i:qubit_)?(H|(?i:ham|hamiltonian))(?i:_qubits?|_matrix)?")
_HAMILTONIAN_PREFIX = re.compile(r"(.*/)?(H|(?i:ham|hamiltonian))_")
_SPARSE_PARTS = {"format", "shape", "data", "coords", "row", "col", "offsets", "indices", "indptr", "_is_array"}


def read_hamiltonian(path: str | PathLike[str], select: str | None = None) -> Hamiltonian:
    """Read H. `select` names the variable, the data set or the sheet, in a file that has several."""
    with _naming(path):
        content = _read(Path(path), partial(hamiltonian_in, select=select), select)
        found = _from_text(content) if isinstance(content, str) else content
        if isinstance(found, Hamiltonian):
            return found
        hamiltonian = Hamiltonian.of_matrix(found)
    if hamiltonian.qubits is not None:
        order_log.info("The matrix is in Qiskit's order: qubit 0 is the lowest bit of an index.")
    return hamiltonian


def read_or_parse(text: str) -> Hamiltonian:
    """The operator in the file of this name, or else the one that the text spells, as "0.5 Z0 + 0.5 Z1" does."""
    if os.path.exists(text):  # noqa: PTH110  Unlike Path, this takes a text that is too long for a name.
        return read_hamiltonian(text)
    try:
        found = _from_text(text)
        return found if isinstance(found, Hamiltonian) else Hamiltonian.of_matrix(found)
    except InvalidInputError as error:
        raise InvalidInputError(f"there is no file {text!r:.60}, and it is no sum of Paulis: {error}") from None


def read_system(hamiltonian: str | Path, couplings: str | Path | None = None) -> System:
    """Read a small system from files.

    Args:
        hamiltonian: The file of H.
        couplings: The file of the couplings. By default they are X and Z on each qubit.

    Returns:
        H and the couplings, as matrices.
    """
    found = read_hamiltonian(hamiltonian)
    with _naming(hamiltonian):
        if couplings is None:
            return found.system
        matrix = found.matrix
    return with_couplings(matrix, couplings)


def with_couplings(hamiltonian: Operators, couplings: str | Path) -> System:
    """Read a system's couplings: a sum of Pauli strings on each line, or a stack of matrices."""
    with _naming(couplings):
        content = _read(Path(couplings), partial(array_in, name="couplings"))
        if not isinstance(content, str):
            stack = content if content.ndim != 2 else content[None]
            if stack.shape[1:] != hamiltonian.shape == stack.shape[:2]:
                # MATLAB and Julia stack matrices along the last axis.
                stack = np.moveaxis(stack, -1, 0)
            return System(hamiltonian, stack, [f"A{number}" for number in range(len(np.atleast_1d(stack)))])
        lines = pauli_lines(words_by_line(without_heading(content)))
        names = ["+".join(string for _, string in terms) for terms in lines]
        labels = [name if names.count(name) == 1 and len(name) <= 100 else f"A{at}" for at, name in enumerate(names)]
        if 16 * len(lines) * 4 ** min(len(lines[0][0][1]), MAX_QUBITS) > MOST_BYTES:
            raise InvalidInputError(f"its {len(lines):,} couplings are too large for memory")
        return System(hamiltonian, [pauli_sum(terms) for terms in lines], labels)


def read_state(path: str | Path) -> Operators:
    """A state vector, as a row or a column, or a density matrix."""
    with _naming(path):
        content = _read(Path(path), partial(array_in, name="start"))
        return np.squeeze(matrix_of(words_by_line(without_heading(content))) if isinstance(content, str) else content)


@contextmanager
def _naming(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}", field=error.field) from None


def _read(path: Path, pick: Callable[[Arrays], Operators | str], select: str | None = None) -> Operators | str:
    with open_source(path) as source, ExitStack() as stack:
        if (kind := kind_of(source)) in (Kind.PARQUET, Kind.FEATHER):
            raise InvalidInputError("it is a table of Parquet or Feather; save an operator as text or as an array")
        if kind == Kind.ZIP:
            archive = open_zip(file := source.as_file(stack, MOST_BYTES), stack)
            if not sheets.is_workbook(archive):
                return pick(npz_arrays(archive, stack))
            blocks = sheets.sheet_lines(file, archive, select, order_log.warning)
            return _sheet_text([line for block in blocks for line in block])
        if kind != Kind.TEXT:
            return pick(open_arrays(source, kind, stack, in_memory=MOST_BYTES, on_disk=MOST_BYTES))
        # Letters outside ASCII can only be in comments, or are refused later, so a legacy code page does no harm.
        text = source.read_whole(MOST_BYTES).decode(encoding_of(source.head), errors="replace")
    check_is_text(text[:1000], ".npy, .npz, .mat, .xlsx or HDF5")
    if select is not None:
        raise InvalidInputError("it is text, with nothing to --select", field="select")
    return "\n".join(text.replace("\N{MINUS SIGN}", "-").splitlines())


def _sheet_text(rows: list[str]) -> str:
    for number, row in enumerate(rows, 1):
        if UNCALCULATED in row:
            raise InvalidInputError(
                f"row {number} has a formula that was never calculated; recalculate and save the file in Excel"
            )
    return "\n".join(rows)


def _from_text(text: str) -> Hamiltonian | Operators | list[list[complex]]:
    bare = _COMMENT.sub("", text).strip()
    if bare.startswith(("FermionOperator", "BosonOperator")) or re.search(r"\[\d+\^", bare):
        raise InvalidInputError("it is an operator on fermions or bosons; map it to qubits first, as by jordan_wigner")
    if re.match(r"[&$]FCI\b", bare, re.I):
        raise InvalidInputError(f"it is an FCIDUMP file of {INTEGRALS}")
    if is_listing(bare):
        return parse_listing(bare)
    if (wrapped := _WRAPPED.fullmatch(bare)) is None:
        text = without_heading(text)
        check_commas_are_clear(text)
    if wrapped is not None or has_numbered_qubits(_COMMENT.sub("", text)):
        return _from_expression(text, wrapped)
    if not has_strings(lines := words_by_line(text)):
        return matrix_of(lines)
    order_log.info(STRING_ORDER)
    return from_strings([term for terms in pauli_lines(lines) for term in terms])


def _from_expression(text: str, wrapped: re.Match[str] | None) -> Hamiltonian:
    if (broken := BROKEN_CELL.search(re.sub(r"(?m)# .*", "", text))) is not None:
        raise InvalidInputError(f"it has {broken[0].rstrip(',;')!r}, a spreadsheet's mark for a broken cell")
    terms, qubits = parse_sum(rows_as_terms(text) if wrapped is None else wrapped[1] or _observable(wrapped[3] or ""))
    if wrapped is not None and wrapped[2]:
        qubits.add(int(wrapped[2]) - 1)
    if re.search(r"\d\.\d{3}\*[XYZ]\(", text) and not re.search(r"\.\d{4}", text):
        order_log.warning("Cirq prints three decimals. If the coefficients have more, save them with cirq.to_json.")
    return from_labelled(terms.items(), qubits)


def _observable(printed: str) -> str:
    """The terms that a `SparseObservable` prints, with Paulis for its identity and its projectors."""

    def projector(found: re.Match[str]) -> str:
        pauli, sign = PROJECTORS[found[1]]
        return f"(0.5 I + {sign / 2} {pauli}{found[2]})"

    return re.sub(r"(?<=[( ])([-+01rl])_(\d+)", projector, printed.replace("()", "I"))


def hamiltonian_in(arrays: Arrays, select: str | None) -> Operators | str:
    """A square matrix, or a data set of text, as libraries of Hamiltonians keep them in HDF5."""

    def fits(array: Array) -> bool:
        is_text = not array.shape and array.dtype.kind in "SUO"
        return is_text or (len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1)

    arrays = _with_sparse(arrays)
    select = select and select.strip("/")
    if select is None:
        select = choose(_refuse_integrals(arrays, _fitting(arrays, fits)), None, "matrices")
    elif select not in arrays:
        select = choose(_fitting(arrays, fits), select, "matrices")
    array = _only(arrays, select)
    if array.shape or array.dtype.kind not in "SUO":
        check_dimension(min(array.shape, default=0))
        return finite_array("the array", whole(array, MOST_BYTES))
    text = whole(array, MOST_BYTES).item()
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def array_in(arrays: Arrays, name: str) -> Operators:
    """The array of that name, or else the file's only array."""
    arrays = _with_sparse(arrays)
    if name not in arrays:
        candidates = _fitting(arrays, lambda array: math.prod(array.shape) > 1)
        name = choose(candidates, None, "arrays", f"name the one to use {name!r}, or save it alone")
    return finite_array("the array", whole(_only(arrays, name), MOST_BYTES))


def _only(arrays: Arrays, name: str) -> Array:
    check_readable({name: arrays[name]})
    note_unread(f"arrays beside {name!r}", (other for other in arrays if other != name))
    return arrays[name]


def _refuse_integrals(arrays: Arrays, matrices: list[str]) -> list[str]:
    """Refuse a file of molecular integrals, unless one of `matrices` is named as H. Returns the candidates for H.

    One-body integrals are a Hermitian matrix too, so only their name or the array beside them tells.
    """
    suspects = [
        name
        for name, array in arrays.items()
        if _INTEGRAL_NAME.search(name) or (len(array.shape) == 4 and len(set(array.shape)) == 1)
    ]
    if not suspects:
        return matrices
    others = [name for name in matrices if name not in suspects]
    if any(_HAMILTONIAN_NAME.fullmatch(name) for name in others):
        return others
    # H_two_body is a Hamiltonian by itself, and integrals beside H_one_body.
    if suspects == matrices and len(matrices) == 1 and _HAMILTONIAN_PREFIX.match(matrices[0]):
        shape = arrays[matrices[0]].shape
        if len(shape) == 2 and shape[0].bit_count() == 1:
            return matrices
    raise InvalidInputError(
        f"{repr(suspects[0]) if suspects[0] else 'its array'} holds {INTEGRALS}. If the file has H too, --select it"
    )


def _fitting(arrays: Arrays, fits: Callable[[Array], bool]) -> list[str]:
    """A lone array is taken whatever its shape, so that what is wrong with it gets named."""
    # Links give one array several names, of which one is enough.
    readable = {id(array): name for name, array in arrays.items() if not isinstance(array, Unread)}
    return [name for name in readable.values() if len(readable) == 1 or fits(arrays[name])]


def _with_sparse(arrays: Arrays) -> Arrays:
    """The arrays that `scipy.sparse.save_npz` writes are one matrix."""
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    if sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values()) > MOST_BYTES:
        raise InvalidInputError(f"its sparse matrix is over {MOST_BYTES >> 20} MiB")
    note_unread("arrays beside the sparse matrix", (name for name in arrays if name not in _SPARSE_PARTS))
    parts: dict[str, Any] = {name: whole(array, MOST_BYTES) for name, array in arrays.items() if name in _SPARSE_PARTS}
    with damage_named("sparse .npz"):
        form, shape, data = parts["format"].astype(str).item(), tuple(parts["shape"].tolist()), parts["data"]
        check_dimension(max(shape))
        if form == "coo":
            places = tuple(parts["coords"]) if "coords" in parts else (parts["row"], parts["col"])
            return {"": SparseArray(sparse.coo_array((data, places), shape=shape))}
        if form == "dia":
            return {"": SparseArray(sparse.dia_array((data, parts["offsets"]), shape=shape))}
        kind: Any = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[form]
        return {"": SparseArray(kind((data, np.array(parts["indices"]), np.array(parts["indptr"])), shape=shape))}
