"""Tells a file's kind from its content, whatever its name, and keeps the name of an output true to its kind."""

import re
import struct
from enum import Enum, auto
from pathlib import Path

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
    rb"CDF[\x01\x02\x05]": "netCDF 3; save it as netCDF 4",
    rb"%PDF-": "a PDF document, and no data file",
    rb"\x89PNG|\xff\xd8\xff": "a picture, and no data file",
}
_MATLAB_HEADER = 128
# HDF5 may start after a user block, whose size is a power of two from 512.
_USER_BLOCKS = [2**power for power in range(9, 21)]
_FORMAT_SUFFIXES = re.compile(
    r"\.(csv|tsv|jsonl?|ndjson|toml|xml|html?|xls[xmb]?|ods|parquet|pq|feather|arrow|ipc|orc|avro|np[yz]|mat|h5|hdf5?"
    r"|nc|jld2?|zarr|pkl|pickle|rds|rdata|sqlite3?|db|gz|bz2|xz|zst|zip|tar|tgz|7z|pdf|png|svg|jpe?g|docx?)"
)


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
    start = source.first_block()
    if any(start.startswith(b"\x89HDF\r\n\x1a\n", size) for size in _USER_BLOCKS):
        return Kind.HDF5
    return Kind.MATLAB if _is_matlab_4(start) else Kind.TEXT


def _is_matlab_4(start: bytes) -> bool:
    """Format 4 has no signature. A variable starts with its type, rows, columns, complexity and name."""
    for order in "<>" if len(start) > 20 else "":
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", start)
        if code < 2000 and is_complex < 2 and re.fullmatch(rb"\w{1,64}\x00", start[20 : 20 + length]):
            return True
    return False


def check_output_name(path: str | Path, *suffixes: str) -> None:
    """Refuse a name that promises a format other than those written. One such as `.txt` or `.dat` promises none."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes and _FORMAT_SUFFIXES.fullmatch(suffix):
        raise InvalidInputError(
            f"cannot write {path}: the format {suffix} is not written here; end the name in {' or '.join(suffixes)}",
            field="output",
        )


def check_is_text(start: str, formats: str) -> None:
    """`formats` names those that are read beside text."""
    if re.search("[\x00-\x08\x0e-\x19]", start):
        raise InvalidInputError(f"it is a file of an unknown kind: not text, nor {formats}")
