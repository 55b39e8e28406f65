"""Picks an operator or a state out of a file of arrays."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from monitor_service import InvalidInputError
from monitor_service.files.arrays import Array, Arrays, Unread, check_readable, choose, damage_named, whole
from monitor_service.files.matlab import SparseArray
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.labelled import note_unread
from sampler_adapters.physics.system import check_dimension, finite_array

#: The most that a file may hold, counted without compression.
MOST_BYTES = 256 * 2**20
INTEGRALS = (
    "molecular integrals, which are no operator on qubits; make one of them first, as by OpenFermion's "
    "jordan_wigner(InteractionOperator(...)) or Qiskit Nature's JordanWignerMapper"
)
_INTEGRAL_NAME = re.compile(r"(?<![a-z])((one|two)_?(body|electron)|h[12]e|int[12]e|hcore|eri(?![a-z]))", re.I)
_SPARSE_PARTS = {"format", "shape", "data", "coords", "row", "col", "offsets", "indices", "indptr", "_is_array"}


def hamiltonian_in(arrays: Arrays, select: str | None) -> Operators | str:
    """A square matrix, or a data set of text, as libraries of Hamiltonians keep them in HDF5."""

    def fits(array: Array) -> bool:
        is_text = not array.shape and array.dtype.kind in "SUO"
        return is_text or (len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1)

    arrays = _with_sparse(arrays)
    select = select and select.strip("/")
    if select is None:
        _check_no_integrals(arrays)
    if select is None or select not in arrays:
        select = choose(_fitting(arrays, fits), select, "matrices")
    array = _only(arrays, select)
    if array.shape or array.dtype.kind not in "SUO":
        check_dimension(min(array.shape, default=0))
        return finite_array("the array", whole(array, MOST_BYTES))
    text = whole(array, MOST_BYTES).item()
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def array_in(arrays: Arrays, name: str) -> Operators:
    """The one of that name, or else the only one."""
    arrays = _with_sparse(arrays)
    if name not in arrays:
        candidates = _fitting(arrays, lambda array: math.prod(array.shape) > 1)
        name = choose(candidates, None, "arrays", f"name the one to use {name!r}, or save it alone")
    return finite_array("the array", whole(_only(arrays, name), MOST_BYTES))


def _only(arrays: Arrays, name: str) -> Array:
    check_readable({name: arrays[name]})
    note_unread(f"arrays beside {name!r}", (other for other in arrays if other != name))
    return arrays[name]


def _check_no_integrals(arrays: Arrays) -> None:
    """The one-body integrals are a Hermitian matrix, so only their name or the array beside them tells."""
    for name, array in arrays.items():
        has_four_orbitals = len(array.shape) == 4 and len(set(array.shape)) == 1
        if has_four_orbitals or _INTEGRAL_NAME.search(name):
            raise InvalidInputError(
                f"{repr(name) if name else 'its array'} holds {INTEGRALS}. If the file has H too, --select it"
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
