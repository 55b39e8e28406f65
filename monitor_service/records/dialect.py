"""What a user can say about a file that does not speak for itself."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from monitor_service.errors import InvalidInputError

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How to read a saved record. None leaves a matter to the file.

    Attributes:
        columns: Each column's meaning in order, with - for one to ignore; or pairs such as omega=freq.
        delimiter: One character, or comma, semicolon, tab or space.
        decimal: . or ,
        skip_rows: Lines at the top to pass over unread.
        select: The sheet, group, data set or variable to read, in a file that has several.
        note: Is told whatever the reader infers or ignores. By default that is logged.
    """

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    select: str | None = None
    note: Callable[[str], None] = field(default=logging.getLogger(__name__).warning, compare=False)

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n#'):
            raise InvalidInputError(
                "--delimiter is one character, or comma, semicolon, tab or space", field="delimiter"
            )
        if self.decimal not in (None, ".", ","):
            raise InvalidInputError("--decimal is . or ,", field="decimal")

    @property
    def separator(self) -> str | None:
        return _DELIMITERS.get(self.delimiter or "", self.delimiter)
