"""A connection to a monitor, which rides out the monitor's absences and works in a forked process.

A forked process cannot use the gRPC that it has from its parent. A fresh Python process, the relay, makes its calls.
Each forked process has one relay, which ends with it.
"""

import logging
import os
import random
import select
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Client, Listener
from multiprocessing.connection import Connection as Pipe
from pathlib import Path
from typing import Any, TypeVar

from monitor_service.client.grpc_channel import (
    Credentials,
    GrpcChannel,
    is_tls_mistake,
    raise_if_stopped,
    sleep_unless_stopped,
)
from monitor_service.errors import InvalidInputError, MonitorError, UnavailableError, UnsupportedError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.transport import grpc_is_inherited

# A scheduler signals every process of a job, and the relay must outlive the last push of the one that it serves.
_PROGRAM = """
import signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sys.path[:] = sys.argv[1:]
from monitor_service.client.connection import serve_relay
serve_relay()
"""
_LOOK_SECONDS = 0.1
# By the id of the process that it serves: the relay, and its socket. A child's copy of its parent's stays unused.
_relays: dict[int, tuple[subprocess.Popen[str], str]] = {}
_locks: dict[int, threading.Lock] = {}


class RelayedChannel:
    """Has the methods of `GrpcChannel`, and makes its calls through the relay."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._target = address, credentials
        _socket_path()

    def call(self, method: str, request: Any, deadline: float) -> Any:
        (response,) = self._exchange(method, request, deadline)
        return response

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        return self._exchange(method, request, None)

    def close(self) -> None:
        """The relay stays, for the next client of this process."""

    def _exchange(self, method: str, request: Any, deadline: float | None) -> Iterator[Any]:
        try:
            with Client(_socket_path()) as relay:
                relay.send((*self._target, method, request, deadline))
                while (answer := _receive(relay)) is not None:
                    if isinstance(answer, MonitorError):
                        raise answer
                    yield answer
        except (OSError, EOFError) as error:
            raise UnavailableError(f"the process that calls the monitor for this one has gone ({error!r})") from None


def _receive(relay: "Pipe[Any, Any]") -> Any:
    while not relay.poll(_LOOK_SECONDS):
        raise_if_stopped()
    return relay.recv()


def _socket_path() -> str:
    pid = os.getpid()
    with _locks.setdefault(pid, threading.Lock()):
        if pid not in _relays or _relays[pid][0].poll() is not None:
            process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
            assert process.stdout is not None
            if not (path := process.stdout.readline().strip()):
                raise MonitorError(
                    "this process was forked from one that uses gRPC, and no other could be started to call the "
                    'monitor for it; use multiprocessing.get_context("spawn")'
                )
            _relays[pid] = process, path
        return _relays[pid][1]


def serve_relay() -> None:
    """Make calls for the parent process until it ends. Only this user can enter the socket's folder."""
    parent = os.getppid()
    folder = tempfile.mkdtemp(prefix="gibbs-relay-")
    listener = Listener(str(Path(folder) / "socket"), backlog=128)

    def accept() -> None:
        while True:
            threading.Thread(target=_answer, args=(listener.accept(),), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    with suppress(BrokenPipeError):
        print(listener.address, flush=True)
        # Standard input closes with the parent, unless a process that the parent has forked still holds the pipe.
        while os.getppid() == parent and not select.select([sys.stdin], [], [], _LOOK_SECONDS)[0]:
            pass
    shutil.rmtree(folder)
    os._exit(0)


_channel_to = cache(GrpcChannel)


def _answer(caller: "Pipe[Any, Any]") -> None:
    with caller, suppress(OSError, EOFError):
        address, credentials, method, request, deadline = caller.recv()
        try:
            channel = _channel_to(address, credentials)
            for response in (
                channel.stream(method, request) if deadline is None else [channel.call(method, request, deadline)]
            ):
                caller.send(response)
        except MonitorError as error:
            caller.send(error)
        caller.send(None)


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
        raise_if_stopped()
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
        """The seconds allowed for one attempt of a call that someone waits for."""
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
        sleep_unless_stopped(outage.failed(error))

    def close(self) -> None:
        if self._pid == os.getpid():
            self._channel.close()

    def _new_channel(self) -> GrpcChannel | RelayedChannel:
        return (RelayedChannel if grpc_is_inherited() else GrpcChannel)(self.address, self._credentials)

    def _own_channel(self) -> GrpcChannel | RelayedChannel:
        if self._pid != os.getpid():
            self._channel, self._pid = self._new_channel(), os.getpid()
        return self._channel
