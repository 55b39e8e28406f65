"""Joins any source of events to a run."""

from collections.abc import Callable, Iterable

from monitor_service import EventBatch, Run, Status


def drive(source: Iterable[EventBatch], run: Run, on_status: Callable[[Status], None] | None = None) -> Status:
    """Feed a run until the monitor says stop or the source ends, and return the status.

    The source is asked for a batch only once the last has been answered, so no machine time is spent after a stop,
    and a seeded source gives the same record every time.
    """
    batches = iter(source)
    while not run.should_stop and (batch := next(batches, None)) is not None:
        run.record_batch(batch)
        status = run.flush()
        if on_status is not None:
            on_status(status)
    return run.status
