"""Talking to IBM Runtime: the account, and calls that ride out a bad network."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from monitor_service import InvalidInputError, MonitorError, UnavailableError
from sampler_adapters.extras import needs_extra

with needs_extra():
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime import exceptions

_log = logging.getLogger(__name__)

T = TypeVar("T")

# Seconds between tries: about ten minutes in all.
_PAUSES = (1, 2, 4, 8, 15, 30, *[60] * 9)
# The longest silence within one answer. Runtime itself would wait for ever.
READ_TIMEOUT_SECONDS = 120.0


class GoneError(InvalidInputError):
    """Runtime does not have the job, or its result."""


class RefusedError(MonitorError):
    """Runtime has refused the request, and would again."""


def saved_account(instance: str | None = None) -> Any:
    """The service of the user's default account, as Runtime finds it.

    Args:
        instance: The name or CRN of an instance. Runtime lists the jobs of one instance only.

    Returns:
        A `QiskitRuntimeService`.
    """
    try:
        service = qiskit_ibm_runtime.QiskitRuntimeService(instance=instance)
    except (exceptions.IBMError, ValueError) as error:
        raise MonitorError(f"cannot open the saved IBM account: {error}") from None
    limit_reading(service)
    return service


def limit_reading(service: Any) -> None:
    """Give each of a service's HTTP sessions a read timeout, for which Runtime has no setting."""
    clients = [getattr(service, "_active_api_client", None), *getattr(service, "_api_clients", {}).values()]
    for session in (getattr(client, "_session", None) for client in clients):
        if isinstance(timeout := getattr(session, "_timeout", None), tuple) and timeout[1] is None:
            session._timeout = (timeout[0], READ_TIMEOUT_SECONDS)  # type: ignore[union-attr]


def ask(call: Callable[[], T], sleep: Callable[[float], None] = time.sleep) -> T:
    """Make a call that is safe to repeat, and try again while the failure may pass."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return call()
        except exceptions.RuntimeJobNotFound as error:
            raise GoneError(f"IBM Runtime: {error.message}") from None
        except (exceptions.IBMError, OSError) as error:
            # Runtime wraps some HTTP errors, and leaves the original as the context.
            codes = {getattr(cause, "status_code", None) for cause in (error, error.__context__)}
            if codes & {404, 410}:
                raise GoneError(f"IBM Runtime no longer has it: {error}") from None
            if codes & {400, 401, 403} or isinstance(error, _FINAL):
                raise RefusedError(f"IBM Runtime refused: {error}") from None
            if (pause := next(pauses, None)) is None:
                raise UnavailableError(f"IBM Runtime stays away; attach again to go on: {error}") from None
            _log.warning("IBM Runtime did not answer; trying again in %d s: %s", pause, error)
            sleep(pause)


_FINAL = (
    ValueError,
    exceptions.IBMNotAuthorizedError,
    exceptions.RuntimeInvalidStateError,
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
)
