"""A thread that another can stop, even in the middle of a call to the monitor or of a pause between calls."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopped(BaseException):
    """Unwinds a thread that was told to stop. It is no `Exception`, so that nothing takes it for a failed call."""


class StoppableThread(threading.Thread):
    """Once it is stopped, the functions below raise `Stopped` in it. In any other thread they never do."""

    def __init__(self, target: Callable[[], None], name: str) -> None:
        super().__init__(target=target, name=name, daemon=True)
        self.stopped = threading.Event()
        self.cancel_call: Callable[[], object] | None = None

    def stop(self) -> None:
        self.stopped.set()
        if (cancel_call := self.cancel_call) is not None:
            cancel_call()


def raise_if_stopped() -> None:
    thread = threading.current_thread()
    if isinstance(thread, StoppableThread) and thread.stopped.is_set():
        raise Stopped


def sleep(seconds: float) -> None:
    thread = threading.current_thread()
    if isinstance(thread, StoppableThread):
        thread.stopped.wait(seconds)
        raise_if_stopped()
    else:
        time.sleep(seconds)


@contextmanager
def cancelled_on_stop(cancel_call: Callable[[], object]) -> Iterator[None]:
    """Wrap the wait for a call's answer. A stop runs `cancel_call` in the stopping thread, which must end that wait."""
    thread = threading.current_thread()
    if not isinstance(thread, StoppableThread):
        yield
        return
    thread.cancel_call = cancel_call
    try:
        raise_if_stopped()
        yield
    except Exception:
        raise_if_stopped()
        raise
    finally:
        thread.cancel_call = None
