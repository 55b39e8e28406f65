"""A file's bytes and lines: from disk or standard input, compressed or not, finished or still growing."""

import codecs
import gzip
import io
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from monitor_service.errors import InvalidInputError
from monitor_service.records.lines import is_comment, is_empty

_BLOCK_BYTES = 2**21
_LONGEST_LINE = 2**24
_MAGIC_BYTES = 6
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

    def __init__(self, file: Any, wait: Callable[[], None] | None = None) -> None:
        self.file = file
        self._wait = wait
        self.head = b""
        while len(self.head) < _MAGIC_BYTES and (more := self._next(_MAGIC_BYTES - len(self.head))):
            self.head += more
        self._unread = self.head

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        """What is there now, up to `size`, so that a pipe's events are not kept waiting for a block to fill."""
        if size < 0:
            return b"".join(iter(lambda: self.read(_BLOCK_BYTES), b""))
        data, self._unread = self._unread[:size], self._unread[size:]
        return data or self._next(size)

    def readinto(self, buffer: Any, /) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _next(self, size: int) -> bytes:
        while not (data := self.file.read1(size)) and self._wait is not None:
            self._wait()
        return bytes(data)


@contextmanager
def open_source(path: Path, wait: Callable[[], None] | None) -> Iterator[Source]:
    """`-` is standard input. With `wait`, a regular file is followed as it grows."""
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            follows = wait is not None and str(path) != "-" and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            source = Source(file, _watching(path, file, wait) if follows and wait else None)
            if source.head.startswith(b"\x1f\x8b"):
                source = Source(
                    io.BufferedReader(gzip.GzipFile(fileobj=source, mode="rb"), 2**16 if wait else _BLOCK_BYTES)
                )
            yield source
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InvalidInputError(f"it is cut short or damaged ({error})") from None
    except OSError as error:
        raise InvalidInputError(f"it cannot be read: {error.strerror}") from None


def _watching(path: Path, file: BinaryIO, wait: Callable[[], None]) -> Callable[[], None]:
    def checked_wait() -> None:
        wait()
        now = path.stat()
        if not os.path.samestat(now, os.fstat(file.fileno())) or now.st_size < file.tell():
            raise InvalidInputError("it was replaced or cut short while it was followed; push it again, to check it")

    return checked_wait


def line_blocks(source: Source, note: Callable[[str], None]) -> Iterator[list[str]]:
    """Whole lines, without their ends. A last line with no end comes only once the source has ended, with a note."""
    # Bytes that are not UTF-8 can only be in titles or unused columns, or are refused as no number.
    text = codecs.getincrementaldecoder(_encoding(source.head))(errors="replace")
    decoder = io.IncrementalNewlineDecoder(text, translate=True)
    rest, count = "", 0
    while data := source.read(_BLOCK_BYTES):
        *lines, rest = (rest + decoder.decode(data)).split("\n")
        if len(rest) > _LONGEST_LINE:
            raise InvalidInputError("it has a line of over 16 million characters; a record has one event on each line")
        if lines:
            count += len(lines)
            yield lines
    if rest := rest + decoder.decode(b"", final=True):
        # A row of JSON shows by itself that it is whole.
        if count and not rest.endswith(("\n", "}")) and not is_empty(rest) and not is_comment(rest):
            note(f"line {count + 1}, {rest!r:.40}, has no line end; if the file was cut short there, delete that line")
        yield rest.removesuffix("\n").split("\n")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: the first letters are ASCII or Greek, whose high byte is 0 or 3.
    for high, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if len(head) > 1 and not high.strip(b"\x00\x03"):
            return encoding
    return "utf-8-sig"
