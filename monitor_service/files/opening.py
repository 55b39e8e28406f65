"""The arrays of a file, whichever of their formats it has."""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from monitor_service.errors import InvalidInputError
from monitor_service.files.arrays import Arrays, Unread, listed
from monitor_service.files.kinds import Kind
from monitor_service.files.npy import npy_arrays, npz_arrays, open_zip
from monitor_service.files.source import Source

_log = logging.getLogger(__name__)


def open_arrays(
    source: Source,
    kind: Kind,
    stack: ExitStack,
    *,
    in_memory: int,
    on_disk: int,
    note: Callable[[str], None] = _log.warning,
) -> Arrays:
    """The two limits are on the bytes that may be held in memory, and copied to a temporary file.

    `note` is told what is ignored about an array, once that array is read.
    """
    if kind == Kind.NPY:
        return npy_arrays(source, stack)
    if kind == Kind.ZIP:
        return npz_arrays(open_zip(source.as_file(stack, on_disk), stack), stack)
    # These libraries are slow to import, and one is optional.
    if kind == Kind.MATLAB and source.peek(8) != b"MATLAB 7":
        from monitor_service.files.matlab import matlab_arrays

        arrays = matlab_arrays(source.read_whole(in_memory), in_memory)
    else:
        from monitor_service.files.hdf5 import hdf5_arrays

        arrays = hdf5_arrays(source.as_file(stack, on_disk), stack, note)
    if all(isinstance(array, Unread) for array in arrays.values()):
        raise InvalidInputError("it has no arrays of numbers" + (f", only {listed(arrays)}" if arrays else ""))
    return arrays
