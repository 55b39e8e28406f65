"""Runs tasks on several cores, in processes that never outlive their study."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from monitor_service import MonitorError
from sampler_adapters.studies.reproduction.tasks import Outcome, Task

# In a worker: each task's jumps so far, in memory shared with the parent.
_jumps: Any = None


def run_tasks(
    tasks: Sequence[Task], jobs: int, on_outcome: Callable[[Task, Outcome], None], on_jumps: Callable[[Task, int], None]
) -> None:
    """Starts the tasks in order. Both callbacks run in the caller's thread; `on_jumps` gets a task's total so far."""
    if min(jobs, len(tasks)) <= 1:
        for task in tasks:
            on_outcome(task, _run_here(task, on_jumps))
        return

    # A fork would copy the locks of gRPC's and BLAS's threads without the threads.
    context = multiprocessing.get_context("spawn")
    jumps = context.RawArray("q", len(tasks))
    lifeline, held_end = context.Pipe(duplex=False)
    with lifeline, held_end, ProcessPoolExecutor(min(jobs, len(tasks)), context, _start, (lifeline, jumps)) as pool:
        try:
            waiting = {pool.submit(_run_in_worker, task, index): index for index, task in enumerate(tasks)}
            while waiting:
                for future in wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    on_outcome(tasks[waiting.pop(future)], future.result())
                for index in waiting.values():
                    if jumps[index]:
                        on_jumps(tasks[index], jumps[index])
        except BrokenProcessPool:
            raise MonitorError("a worker died, perhaps for lack of memory; run the study again to resume") from None
        except BaseException:
            # Otherwise leaving the pool would wait for every task.
            held_end.close()
            raise


def _run_here(task: Task, on_jumps: Callable[[Task, int], None]) -> Outcome:
    total = 0

    def count(jumps: int) -> None:
        nonlocal total
        total += jumps
        on_jumps(task, total)

    return task.run(count)


def _run_in_worker(task: Task, index: int) -> Outcome:
    return _run_here(task, lambda _, total: _jumps.__setitem__(index, total))


def _start(lifeline: Connection, jumps: Any) -> None:
    global _jumps
    _jumps = jumps
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _end_with_parent(lifeline: Connection) -> None:
    """Nothing is ever sent. The pipe closes when the parent gives up or dies, even by kill -9."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
