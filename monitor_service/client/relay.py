"""The channel of a forked process, whose own gRPC is its parent's and cannot be used.

A fresh Python process makes the calls for it. There is one for each forked process, and it ends when that does.
"""

import os
import select
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from typing import Any

from monitor_service.client.channel import Channel
from monitor_service.client.credentials import Credentials
from monitor_service.client.stopping import raise_if_stopped
from monitor_service.errors import MonitorError, UnavailableError

# A scheduler signals every process of a job, and the relay must outlive the last push of the one that it serves.
_PROGRAM = """
import signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sys.path[:] = sys.argv[1:]
from monitor_service.client.relay import serve
serve()
"""
_LOOK_SECONDS = 0.1
# By the id of the process that it serves: the relay, and its socket. A child's copy of its parent's stays unused.
_relays: dict[int, tuple[subprocess.Popen[str], str]] = {}
_locks: dict[int, threading.Lock] = {}


class RelayedChannel:
    """Has the methods of `Channel`."""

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


def _receive(relay: "Connection[Any, Any]") -> Any:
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


def serve() -> None:
    """Until the parent ends. Only this user can enter the socket's folder."""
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


_channel_to = cache(Channel)


def _answer(caller: "Connection[Any, Any]") -> None:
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
