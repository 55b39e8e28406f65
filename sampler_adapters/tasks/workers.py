"""Runs independent tasks on this machine's cores, or on any executor. A task that fails takes no other with it."""

import os
import queue
import secrets
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import THREAD_SETTINGS, as_worker, available_cores, single_thread

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_TICK_SECONDS = 0.5
# Loky takes a worker that has grown by 300 MB for a leak, and warns. Over growing systems, that is expected.
_WORKER_ENVIRONMENT = dict.fromkeys(THREAD_SETTINGS, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
# A worker takes about ten of the parent's file descriptors, and a process often may open only 1,024.
_FILES_PER_WORKER = 16

# In a local worker: its pipe to the parent, and when it last sent a count.
_parent: Connection | None = None
_counted_at = 0.0


class Failure(NamedTuple):
    """Stands for the outcome of a task that raised an exception, or whose worker died."""

    error: str
    traceback: str = ""


def check_workers(jobs: object, executor: object = None) -> None:
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise InvalidInputError(f"jobs is {jobs!r}; it must be a whole number from 1", field="jobs")
    if executor is not None and not isinstance(executor, Executor):
        raise InvalidInputError(
            f"executor is a {type(executor).__name__}; it must be a concurrent.futures.Executor, such as a Dask "
            "client's get_executor()",
            field="executor",
        )
    if jobs is not None and executor is not None:
        raise InvalidInputError("jobs counts local workers; leave it out with an executor or --scheduler", field="jobs")


# Threads share one limit on BLAS, so it is held here for all of them.
@single_thread
def run_tasks(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    on_outcome: Callable[[Task, Outcome | Failure], None],
    *,
    jobs: int | None = None,
    executor: Executor | None = None,
    on_tick: Callable[[list[tuple[Task, int]]], None] = lambda _: None,
) -> None:
    """Start the tasks in order, and return once each has an outcome. Both callbacks run in the caller's thread.

    On Ctrl-C the outcomes that have arrived are still handed over, and then `KeyboardInterrupt` goes on its way.

    Args:
        work: Does one task, with BLAS on one thread. It may be a lambda or a closure.
        tasks: What to do.
        on_outcome: Gets each task as it ends. After Ctrl-C it may get the last one again.
        jobs: How many local processes. By default there is one for each available core.
        executor: Runs the tasks in place of local processes. It is left open.
        on_tick: Called twice a second, with the running tasks that have called `count` since, and their counts.
    """
    check_workers(jobs, executor)
    if not tasks:
        return
    calls = enumerate(_calls(work, tasks, in_threads=isinstance(executor, ThreadPoolExecutor)))
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    running: dict[Future[Any], tuple[Task, Executor]] = {}

    def start_next(on: Executor) -> None:
        if (following := next(calls, None)) is not None:
            index, call = following
            future = _submitted(on, call)
            running[future] = tasks[index], on
            future.add_done_callback(ended.put)

    with ExitStack() as stack:
        workers = [] if executor is not None else _local_workers(min(jobs or available_cores(), len(tasks)), stack)
        try:
            # An executor gets every task at once, since a cluster may grow to meet its queue.
            for each in workers if executor is None else [executor] * len(tasks):
                start_next(each)
            next_tick = time.monotonic() + _TICK_SECONDS
            while running:
                if (future := _next_within(ended, next_tick - time.monotonic())) is not None:
                    task, freed = running[future]
                    on_outcome(task, _outcome_of(future))
                    del running[future]
                    start_next(freed)
                if time.monotonic() >= next_tick:
                    next_tick = time.monotonic() + _TICK_SECONDS
                    on_tick(_counts(list(running.values())) if workers else [])
        except KeyboardInterrupt:
            for future, (task, _) in running.items():
                if future.done() and not isinstance(outcome := _outcome_of(future), Failure):
                    on_outcome(task, outcome)
            raise
        finally:
            # From the last, so that a freed worker does not start a task that is about to be cancelled.
            for future in reversed(running) if executor is not None else ():
                future.cancel()


def count(done: int) -> None:
    """Within a task, tell `on_tick` how much is done. It has an effect only in a local worker."""
    global _counted_at
    if _parent is not None and time.monotonic() - _counted_at >= _TICK_SECONDS:
        _counted_at = time.monotonic()
        _parent.send(done)


def _calls(work: Callable[[Task], Any], tasks: Sequence[Task], *, in_threads: bool) -> Iterator[Callable[[], Any]]:
    """Each task as a call that any executor can carry: cloudpickle takes the lambdas that pickle refuses."""
    if in_threads:
        return (partial(_attempt, partial(work, task)) for task in tasks)
    try:
        packed = cloudpickle.dumps(work)
    except Exception as error:
        raise InvalidInputError(
            f"the function and its settings cannot be sent to a worker process ({error}); make such objects inside "
            "the function, or give a ThreadPoolExecutor as the executor"
        ) from None
    # Dask answers a call that it has seen before from memory, be it with a failure, so each call has a token.
    token = secrets.token_hex(8)
    return (partial(_attempt, partial(_unpacked, packed, cloudpickle.dumps(task), token)) for task in tasks)


def _unpacked(work: bytes, task: bytes, _token: str) -> Any:
    """Each task gets its own copy of the work, so that none sees what an earlier one did to a closure."""
    return cloudpickle.loads(work)(cloudpickle.loads(task))


@single_thread
def _attempt(call: Callable[[], Any]) -> Any:
    """An exception comes back as text, since not every exception can be pickled."""
    try:
        with as_worker():
            return call()
    except BaseException as error:
        return Failure(f"{type(error).__name__}: {error}".removesuffix(": "), traceback.format_exc())


def _submitted(executor: Executor, call: Callable[[], Any]) -> Future[Any]:
    try:
        return executor.submit(call)
    except BrokenExecutor as error:
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


def _next_within(ended: queue.SimpleQueue[Future[Any]], seconds: float) -> Future[Any] | None:
    try:
        return ended.get(timeout=max(seconds, 0))
    except queue.Empty:
        return None


def _outcome_of(future: Future[Any]) -> Any:
    try:
        error = future.exception()
    except CancelledError:
        return Failure("the executor cancelled it")
    if error is None:
        return future.result()
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return Failure("a worker died, perhaps for lack of memory", str(error))
    return Failure(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


class _Worker(Executor):
    """One process, which is replaced if it dies, and never outlives its parent.

    A death breaks a whole pool, with every task that it is running. So each worker is a pool of its own. Loky starts
    it afresh, where a fork would copy the locks of gRPC's threads, and does not import the main script again.
    """

    def __init__(self, scratch: str) -> None:
        self._scratch = scratch
        self._pipe, self._far_end = Pipe()
        self._pool = self._new_pool()

    def submit(self, call: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        # What is left in the pipe is about the task before.
        self.latest_count()
        try:
            future: Future[Any] = self._pool.submit(call, *arguments, **options)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._new_pool()
            future = self._pool.submit(call, *arguments, **options)
        return future

    def latest_count(self) -> int | None:
        latest = None
        while self._pipe.poll():
            latest = self._pipe.recv()
        return latest

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the process at once, whatever it is doing."""
        with self._pipe, self._far_end:
            self._pool.shutdown(kill_workers=True)

    def _new_pool(self) -> Any:
        # Here, so that a command that runs no tasks does not wait for the import.
        from loky import ProcessPoolExecutor

        arguments = (self._far_end, self._scratch)
        return ProcessPoolExecutor(1, initializer=_begin_work, initargs=arguments, env=_WORKER_ENVIRONMENT)


def _local_workers(jobs: int, stack: ExitStack) -> list[_Worker]:
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= allowed < (needed := 256 + _FILES_PER_WORKER * jobs):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (needed if most < 0 else min(needed, most), most))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="gibbs-workers-", ignore_cleanup_errors=True))
    return [stack.enter_context(_Worker(scratch)) for _ in range(jobs)]


def _counts(running: list[tuple[Task, Executor]]) -> list[tuple[Task, int]]:
    latest = [(task, worker.latest_count()) for task, worker in running if isinstance(worker, _Worker)]
    return [(task, done) for task, done in latest if done is not None]


def _begin_work(parent: Connection, scratch: str) -> None:
    global _parent
    _parent = parent
    # A worker that is killed cannot remove its embedded monitor's store, so that goes where the parent will.
    tempfile.tempdir = scratch
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(parent, scratch), daemon=True).start()


def _end_with_parent(parent: Connection, scratch: str) -> None:
    """The parent never sends anything. The pipe closes when it dies, even by kill -9."""
    with suppress(EOFError, OSError):
        parent.recv_bytes()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)
