"""A file's bytes, from disk or standard input, compressed or not, finished or still growing; and the file's kind.

The content tells the kind, whatever the file's name. The name of an output is kept true to its kind.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import struct
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from monitor_service.errors import InvalidInputError

BLOCK_BYTES = 2**21
_MAGIC_BYTES = 6
#: The most that is read at once, where a format cannot be read in parts.
MOST_BYTES = 2**30
#: A run's limit of events takes about 5 GB as plain arrays.
MOST_COPIED_BYTES = 2**33
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    rb"BZh[1-9](1A|\x17r)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
# The longer marks come first, since UTF-32's begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Source(io.RawIOBase):
    """A stream whose first bytes are known before it is read.

    Args:
        wait: Is called at the end of the file, which is then read again. It ends the reading by raising.

    Attributes:
        head: The first few bytes.
    """

    def __init__(self, file: Any, wait: Callable[[], None] | None = None, *, is_plain_file: bool = False) -> None:
        self._file, self._is_plain_file = file, is_plain_file
        self._wait = wait
        self.head = b""
        while len(self.head) < _MAGIC_BYTES and (more := self._next(_MAGIC_BYTES - len(self.head))):
            self.head += more
        self._unread = self.head

    def peek(self, size: int) -> bytes:
        """The first bytes, before any are read. Unlike `head`, this may wait long for a slow writer."""
        while len(self._unread) < size and (more := self._next(size - len(self._unread))):
            self._unread += more
        return self._unread[:size]

    def first_block(self) -> bytes:
        """As many of the first bytes as one more read gives, before any are read."""
        self._unread += self._next(BLOCK_BYTES)
        return self._unread

    def read_whole(self, limit: int) -> bytes:
        """Refuses more than `limit` bytes, counted once they are decompressed."""
        return b"".join(self._blocks(limit))

    def as_file(self, stack: ExitStack, limit: int = MOST_COPIED_BYTES) -> IO[bytes]:
        """For formats that are not read in order. What comes from a pipe or is compressed is copied to disk first."""
        if self._is_plain_file:
            self._file.seek(0)
            return cast("IO[bytes]", self._file)
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.writelines(self._blocks(limit))
        copy.seek(0)
        return copy

    def _blocks(self, limit: int) -> Iterator[bytes]:
        size = 0
        while block := self.read(BLOCK_BYTES):
            if (size := size + len(block)) > limit:
                raise too_large(limit)
            yield block

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        """What is there now, up to `size`, so that a pipe's events are not kept waiting for a block to fill."""
        if size < 0:
            return b"".join(iter(lambda: self.read(BLOCK_BYTES), b""))
        data, self._unread = self._unread[:size], self._unread[size:]
        return data or self._next(size)

    def readinto(self, buffer: Any, /) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _next(self, size: int) -> bytes:
        while not (data := self._file.read1(size)) and self._wait is not None:
            self._wait()
        return bytes(data)


def too_large(limit: int) -> InvalidInputError:
    return InvalidInputError(f"it is too large: the limit is {limit >> 20:,} MiB, counted without compression")


@contextmanager
def open_source(path: Path, wait: Callable[[], None] | None = None) -> Iterator[Source]:
    """`-` is standard input. With `wait`, a regular file is followed as it grows."""
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            is_regular = str(path) != "-" and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            source = Source(
                file, _watching(path, file, wait) if is_regular and wait else None, is_plain_file=is_regular
            )
            for magic, decompressing in _COMPRESSIONS.items():
                if re.match(magic, source.head):
                    source = Source(io.BufferedReader(decompressing(source), 2**16 if wait else BLOCK_BYTES))
                    break
            yield source
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise InvalidInputError(f"it is cut short or damaged ({error})") from None
    except OSError as error:
        # The decompressors raise this too, with no error number.
        problem = (
            f"it cannot be read: {error.strerror}" if error.errno else f"it is cut short or damaged ({error!s:.80})"
        )
        raise InvalidInputError(problem) from None


def _watching(path: Path, file: BinaryIO, wait: Callable[[], None]) -> Callable[[], None]:
    def checked_wait() -> None:
        wait()
        now = path.stat()
        if not os.path.samestat(now, os.fstat(file.fileno())) or now.st_size < file.tell():
            raise InvalidInputError("it was replaced or cut short while it was followed; push it again, to check it")

    return checked_wait


def encoding_of(head: bytes) -> str:
    """The encoding of text that starts with these six bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: the first letters are ASCII or Greek, whose high byte is 0 or 3.
    for high, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if len(head) > 1 and not high.strip(b"\x00\x03"):
            return encoding
    return "utf-8-sig"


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
