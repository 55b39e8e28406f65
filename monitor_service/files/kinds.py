"""Tells a file's kind from its content, whatever its name."""

import re
from enum import Enum, auto

from monitor_service.errors import InvalidInputError
from monitor_service.files.source import Source


class Kind(Enum):
    TEXT = auto()
    NPY = auto()
    ZIP = auto()
    HDF5 = auto()
    MATLAB = auto()
    PARQUET = auto()
    FEATHER = auto()


_KINDS = {
    rb"\x93NUMPY": Kind.NPY,
    rb"PK\x03\x04": Kind.ZIP,
    rb"\x89HDF\r\n": Kind.HDF5,
    rb"PAR1[\x00-\x08\x15\x19]": Kind.PARQUET,
    rb"ARROW1": Kind.FEATHER,
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded since it could run code; save the data in another format",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file; save it as .xlsx or CSV",
    rb"FEA1\x00|\xff{4}": "Feather 1 or an Arrow stream; save it as Feather 2 or Parquet",
    rb"X\n\x00\x00|RDX[23]\n": "R's own format; save it with write.table",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    rb"\x1f\x8b|\xfd7zXZ": "compressed twice; decompress it once",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive; unpack it",
    rb"%PDF-": "a PDF document, and no data file",
    rb"\x89PNG|\xff\xd8\xff": "a picture, and no data file",
}
_MATLAB_HEADER = 128


def kind_of(source: Source) -> Kind:
    """Anything that is not known is taken for text, which `check_is_text` then settles."""
    for magic, kind in _KINDS.items():
        if re.match(magic, source.head):
            return kind
    if source.head == b"MATLAB" and re.match(rb"MATLAB \d\.\d MAT-file", source.peek(_MATLAB_HEADER)):
        return Kind.MATLAB
    for magic, what in _NOT_READ.items():
        if re.match(magic, source.head):
            raise InvalidInputError(f"it is {what}")
    return Kind.TEXT


def check_is_text(start: str, formats: str) -> None:
    """`formats` names those that are read beside text."""
    if re.search("[\x00-\x08\x0e-\x19]", start):
        raise InvalidInputError(f"it is a file of an unknown kind: not text, nor {formats}")
