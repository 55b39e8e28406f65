"""Wakes those who watch a run when it changes."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager


class Watchers:
    """A watcher holds a flag, not a queue, so a slow one costs no memory and holds nobody up."""

    def __init__(self) -> None:
        self.closed = False
        self._loop = asyncio.get_running_loop()
        self._flags: dict[str, set[asyncio.Event]] = {}

    @property
    def names(self) -> list[str]:
        return list(self._flags)

    @contextmanager
    def watching(self, name: str) -> Iterator[asyncio.Event]:
        flag = asyncio.Event()
        self._flags.setdefault(name, set()).add(flag)
        try:
            yield flag
        finally:
            self._flags[name].remove(flag)
            if not self._flags[name]:
                del self._flags[name]

    def notify(self, name: str) -> None:
        """From any thread."""
        if name in self._flags:
            self._loop.call_soon_threadsafe(self._wake, name)

    def close(self) -> None:
        self.closed = True
        for name in self._flags:
            self._wake(name)

    def _wake(self, name: str) -> None:
        for flag in self._flags.get(name, ()):
            flag.set()
