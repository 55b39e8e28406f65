"""The errors that the library, the service and the client share.

A refusal keeps its class and its details across the wire, so one ``except`` clause serves local and remote use.
"""

from typing import Any, ClassVar


class MonitorError(Exception):
    """Something was refused or could not be done. Nothing was half applied.

    Attributes:
        cause: A stable name for the kind of error, as the wire and the metrics give it.
        retryable: Whether the same request can succeed later.
        field: The field at fault, if one is.
        index: The index of the event at fault, if one is.
        expected_index: The index at which the run's record goes on, where that settles the matter.
    """

    cause: ClassVar[str] = "internal"
    retryable: ClassVar[bool] = False

    def __init__(
        self, message: str, *, field: str | None = None, index: int | None = None, expected_index: int | None = None
    ) -> None:
        super().__init__(message)
        self.field = field
        self.index = index
        self.expected_index = expected_index

    def __reduce__(self) -> tuple[Any, ...]:
        # By default pickle would call the class with the message alone, and a subclass may take other arguments.
        return (_with_message, (type(self), *self.args), *super().__reduce__()[2:])


def _with_message(kind: type[MonitorError], message: str) -> MonitorError:
    error = kind.__new__(kind)
    MonitorError.__init__(error, message)
    return error


class InvalidInputError(MonitorError, ValueError):
    """A configuration, an event, a name or a file is malformed or beyond a limit."""

    cause = "invalid_input"


class UnknownRunError(MonitorError):
    """The monitor has no run of that name."""

    cause = "unknown_run"


class ConfigMismatchError(MonitorError):
    """The run exists with another configuration."""

    cause = "config_mismatch"


class GapError(MonitorError):
    """A batch starts beyond the end of the record."""

    cause = "gap"


class ContradictionError(MonitorError):
    """A resent batch differs from what the record holds."""

    cause = "contradiction"


class RunExistsError(MonitorError):
    """A new run was asked for, and the name is taken."""

    cause = "run_exists"


class RunBusyError(ContradictionError):
    """Another sampler is feeding the chain."""

    cause = "run_busy"


class UnsupportedError(MonitorError):
    """The monitor is of an older release, which lacks what the call needs."""

    cause = "unsupported"


class UnavailableError(MonitorError):
    """The monitor or its store cannot be reached, or cannot take the request now."""

    cause = "unavailable"
    retryable = True


class UnauthenticatedError(MonitorError):
    """The monitor needs a token, and got none that it knows."""

    cause = "unauthenticated"


class ForbiddenError(MonitorError):
    """The token may read, and the call would write."""

    cause = "forbidden"


class StoreError(MonitorError):
    """The store cannot be used as it is: damaged, foreign, newer than this release, or held by another server."""

    cause = "store"
