"""Picks an operator or a state out of a file of arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from monitor_service import InvalidInputError
from monitor_service.files.arrays import Array, Arrays, choose, damage_named, whole
from monitor_service.files.matlab import SparseArray
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.system import check_dimension, finite_array

#: The most that a file may hold, counted without compression.
MOST_BYTES = 256 * 2**20


def hamiltonian_in(arrays: Arrays, select: str | None) -> Operators | str:
    """A square matrix, or a data set of text, as libraries of Hamiltonians keep them in HDF5."""

    def fits(array: Array) -> bool:
        is_text = not array.shape and array.dtype.kind in "SUO"
        return is_text or (len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1)

    arrays = _with_sparse(arrays)
    select = select and select.strip("/")
    if select is None or select not in arrays:
        select = choose(_fitting(arrays, fits), select, "matrices")
    array = arrays[select]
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
    return finite_array("the array", whole(arrays[name], MOST_BYTES))


def _fitting(arrays: Arrays, fits: Callable[[Array], bool]) -> list[str]:
    """A lone array is taken whatever its shape, so that what is wrong with it gets named."""
    return [name for name, array in arrays.items() if len(arrays) == 1 or fits(array)]


def _with_sparse(arrays: Arrays) -> Arrays:
    """The arrays that `scipy.sparse.save_npz` writes are one matrix."""
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    if sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values()) > MOST_BYTES:
        raise InvalidInputError(f"its sparse matrix is over {MOST_BYTES >> 20} MiB")
    parts: dict[str, Any] = {name: whole(array, MOST_BYTES) for name, array in arrays.items()}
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
