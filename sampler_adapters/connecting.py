"""Reaching a monitor, or embedding one."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from monitor_service import Credentials, EmbeddedMonitor, InvalidInputError, MonitorClient

_log = logging.getLogger(__name__)

#: An address, a client, or None for a monitor that is embedded for as long as it is needed.
Monitor = str | MonitorClient | None


@contextmanager
def connected(monitor: Monitor, store: str | Path | None, http: str | None, patience: float) -> Iterator[MonitorClient]:
    """A client that was given is left open."""
    if monitor is not None and (store is not None or http is not None):
        raise InvalidInputError("--store and --http are for the embedded monitor; leave them out with --monitor")
    if isinstance(monitor, MonitorClient):
        yield monitor
        return
    with ExitStack() as stack:
        address = monitor or stack.enter_context(EmbeddedMonitor(store=store, http=http)).address
        _log.info("Monitor: %s%s", address, "" if monitor else " (embedded)")
        credentials = None if monitor else Credentials()
        yield stack.enter_context(MonitorClient(address, patience=patience, credentials=credentials))
