"""One thread for all long work, in slices that take turns.

Python computes on one core at a time, so more threads would only keep the event loop waiting for it.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from monitor_service.rule.work import Work

T = TypeVar("T")

_SLICE_SECONDS = 0.001
_PAUSE_SECONDS = 1e-5

_Queue = deque[tuple[Work[Any], Future[Any]]]


class Slicer:
    """Every other slice goes to work that is new, so that a short job does not wait for a round of the long ones."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "gibbs-rule")
        self._new: _Queue = deque()
        self._old: _Queue = deque()
        self._was_new = False

    def submit(self, work: Work[T]) -> Future[T]:
        """Work whose future is cancelled is dropped."""
        outcome: Future[T] = Future()
        self._new.append((work, outcome))
        self._thread.submit(self._slice)
        return outcome

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _slice(self) -> None:
        self._was_new = bool(self._new) and not (self._was_new and self._old)
        work, outcome = (self._new if self._was_new else self._old).popleft()
        if outcome.cancelled():
            return
        try:
            if result := advance(work, _SLICE_SECONDS):
                _conclude(outcome, outcome.set_result, result[0])
            else:
                self._old.append((work, outcome))
                self._thread.submit(self._slice)
        except BaseException as error:
            _conclude(outcome, outcome.set_exception, error)
        # Only a real pause lets a thread that is waiting for the interpreter have it at once.
        time.sleep(_PAUSE_SECONDS)


def advance(work: Work[T], seconds: float) -> tuple[T] | None:
    """Its result, if it ends within that much of this thread's processor time."""
    deadline, used = time.perf_counter() + seconds, time.thread_time()
    try:
        while True:
            next(work)
            # The second clock is slow to read, but does not count the time for which other threads had the interpreter.
            if time.perf_counter() >= deadline:
                if (left := seconds - (time.thread_time() - used)) <= 0:
                    return None
                deadline = time.perf_counter() + left
    except StopIteration as end:
        return (end.value,)


def _conclude(outcome: Future[Any], setter: Callable[[Any], None], value: object) -> None:
    if outcome.set_running_or_notify_cancel():
        setter(value)
