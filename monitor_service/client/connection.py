"""A connection to a monitor, which rides out its absences."""

import logging
import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from monitor_service.client import stopping
from monitor_service.client.channel import Channel
from monitor_service.client.credentials import Credentials
from monitor_service.client.relay import RelayedChannel
from monitor_service.client.tls import is_tls_mistake
from monitor_service.errors import InvalidInputError, MonitorError, UnavailableError, UnsupportedError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire import forks

T = TypeVar("T")

_DEADLINE_SECONDS = 30.0
_SHORTEST_DEADLINE_SECONDS = 5.0
_QUIET_SECONDS = 2.0
_REMINDER_SECONDS = 60.0
log = logging.getLogger("monitor_service.client")


class Outage:
    """A run of failed attempts: how long it has lasted, how long to pause, and when to say so."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._pause = 0.0
        self._speak_at = _QUIET_SECONDS

    @property
    def seconds(self) -> float:
        return 0.0 if self._began is None else time.monotonic() - self._began

    def failed(self, error: MonitorError) -> float:
        """Count a failure, and return the pause before the next attempt."""
        if self._began is None:
            self._began = time.monotonic()
        if self.seconds >= self._speak_at:
            self._speak_at = self.seconds + _REMINDER_SECONDS
            log.warning("%s; still trying after %.0f s", error, self.seconds)
        self._pause = min(2 * self._pause or 0.05, 1.0)
        # Jitter spreads out the samplers that lost one server together. It must not draw from a seeded generator.
        return self._pause * random.SystemRandom().uniform(0.5, 1.0)

    def ended(self) -> None:
        if self._speak_at > _QUIET_SECONDS:
            log.warning("the monitor is back after %.0f s", self.seconds)
        self._began, self._pause, self._speak_at = None, 0.0, _QUIET_SECONDS


class Connection:
    """Calls to a monitor, with retries. It opens a channel of its own in each process that uses it."""

    def __init__(self, address: str, patience: float, credentials: Credentials) -> None:
        if not address.startswith("unix:") and not address.rpartition(":")[2].isdigit():
            raise InvalidInputError(f"the monitor's address is {address!r}; it must be HOST:PORT", field="address")
        self.address = address
        self.patience = patience
        self._credentials = credentials
        self._features: set[str] = set()
        self._was_answered = False
        self._pid = os.getpid()
        self._channel = self._new_channel()

    def call(self, method: str, request: Any, deadline: float = _DEADLINE_SECONDS) -> Any:
        """One attempt."""
        stopping.raise_if_stopped()
        response = self._own_channel().call(method, request, deadline)
        self._was_answered = True
        return response

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        for response in self._own_channel().stream(method, request):
            self._was_answered = True
            yield response

    def is_hopeless(self, error: MonitorError) -> bool:
        """Whether waiting cannot help. TLS settings that have worked may work again, once the monitor is put right."""
        return is_tls_mistake(error) and not self._was_answered

    def has(self, feature: str, deadline: float = _DEADLINE_SECONDS) -> bool:
        """One attempt. A monitor that lacks the feature is asked again each time, since it may have been upgraded."""
        if feature not in self._features:
            with suppress(UnsupportedError):
                self._features = set(self.call("GetFeatures", pb.GetFeaturesRequest(), deadline).features)
        return feature in self._features

    @property
    def deadline(self) -> float:
        """For one attempt of a call that someone waits for."""
        return min(max(self.patience, _SHORTEST_DEADLINE_SECONDS), _DEADLINE_SECONDS)

    def ask(self, method: str, request: Any) -> Any:
        """A call that is retried."""
        return self.persist(lambda: self.call(method, request, self.deadline))

    def persist(self, attempt: Callable[[], T]) -> T:
        outage, began = Outage(), time.monotonic()
        while True:
            try:
                result = attempt()
            except UnavailableError as error:
                if time.monotonic() - began >= self.patience:
                    raise
                self.pause(outage, error)
            else:
                outage.ended()
                return result

    def pause(self, outage: Outage, error: UnavailableError) -> None:
        """Wait for the next attempt, or raise the error once patience has run out."""
        if outage.seconds >= self.patience or self.is_hopeless(error):
            raise error
        stopping.sleep(outage.failed(error))

    def close(self) -> None:
        if self._pid == os.getpid():
            self._channel.close()

    def _new_channel(self) -> Channel | RelayedChannel:
        return (RelayedChannel if forks.is_inherited() else Channel)(self.address, self._credentials)

    def _own_channel(self) -> Channel | RelayedChannel:
        if self._pid != os.getpid():
            self._channel, self._pid = self._new_channel(), os.getpid()
        return self._channel
