"""`sweep`: one call from a function that makes samplers to a row for each point."""

import inspect
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from monitor_service import EmbeddedMonitor, InvalidInputError, MonitorClient, MonitorError, Reason, RunConfig
from monitor_service.limits import MAX_NAME_LENGTH
from monitor_service.model.goals import GOALS
from monitor_service.report.terminal import printable
from sampler_adapters.running import run_sampler
from sampler_adapters.sampler import Sampler
from sampler_adapters.session import Monitor
from sampler_adapters.sweeps.folder import Finished, SweepFolder
from sampler_adapters.sweeps.points import Point, Points, listed_points
from sampler_adapters.sweeps.result import SweepResult
from sampler_adapters.sweeps.rows import FAILED, INTERRUPTED, Row, RowLayout
from sampler_adapters.tasks.progress import TaskProgress
from sampler_adapters.tasks.workers import Failure, check_workers, run_tasks

_log = logging.getLogger(__name__)

_REFUSED = {
    "store": "a sweep's points cannot share a store; give folder to resume, or the address of a served monitor",
    "http": "a sweep's points cannot share a port; serve a monitor, and give its address as monitor",
    "if_exists": "each point of a sweep is a new run; give folder to resume",
    "keep_record": "a sweep keeps no records; a served monitor does, and a row's run_seed repeats its run",
}
# Leaves room for a digest, and for the "-2" of a second attempt.
_LONGEST_RUN_NAME = MAX_NAME_LENGTH - 20


def sweep(
    make_sampler: Callable[..., Sampler],
    points: Points,
    *,
    seed: int | None = None,
    folder: str | Path | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    errors: float | Iterable[float] = (0.01,),
    name: str | None = None,
    progress: bool | Callable[[Row], None] = True,
    **settings: Any,
) -> SweepResult:
    """Run a sampler at every point of a grid or a list, in parallel, and give a row for each.

    A row depends on the seed, the settings and its point alone. A point that fails is a row that says so, and the
    others go on. Ctrl-C returns what is finished.

    Args:
        make_sampler: Takes a point's parameters as keywords, and returns its `Sampler`. It may be a lambda.
        points: A grid, as a list of values for each parameter; or a list of points, each a dict. A value is a number,
            text, a boolean, None, or a list of those.
        seed: Fixes every row. By default it is drawn, or is the folder's.
        folder: Keeps each point as it finishes, so that a later call runs only those that are missing or have failed.
            A folder made with another seed, other settings or another sampler is refused.
        executor: Any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. It is left open. By
            default the points run in processes on this machine.
        jobs: How many such processes. By default there is one for each available core.
        errors: The shares of the starts' first gap for which the rows give the depth, as in `depth_for_0.01`.
        name: Begins the name of each point's run on a monitor. By default it is "sweep-" and the seed.
        progress: Whether to show a progress bar, or a function to call with each new row.
        settings: Passed to `run_sampler` at every point: `goal`, `observables`, `max_shots`, `monitor` and so on.

    Returns:
        The rows, in the order of the points.
    """
    listed = listed_points(points)
    parameters = tuple(dict.fromkeys(each for point in listed for each in point.parameters))
    _check_function(make_sampler, listed)
    _check_settings(settings, seed, executor)
    check_workers(jobs, executor)
    observables = settings.get("observables")
    layout = RowLayout(parameters, observables if isinstance(observables, Mapping) else (), errors)

    given_seed, drawn_seed = None if seed is None else int(seed), secrets.randbits(32)
    kept = None if folder is None else SweepFolder(Path(folder), make_sampler, settings, given_seed, drawn_seed)
    seed = kept.seed if kept else drawn_seed if given_seed is None else given_seed
    tally = _Tally(listed, layout, seed, kept, progress)
    try:
        tally.show()
        with _monitor_for(executor, settings.get("monitor")) as monitor:
            work = partial(_run_point, make_sampler, settings | {"monitor": monitor}, seed, name or f"sweep-{seed}")
            run_tasks(work, tally.missing(), tally.add, jobs=jobs, executor=executor, on_tick=lambda _: tally.show())
    except KeyboardInterrupt:
        resuming = "" if folder is None else f" They are kept in {folder}, from which the same sweep resumes."
        _log.warning("Interrupted, with %d of %d points finished.%s", len(tally.finished), len(listed), resuming)
    return SweepResult(
        rows=[tally.row(point) for point in listed],
        statuses=[tally.finished[point].status if point in tally.finished else None for point in listed],
        parameters=parameters,
        seed=seed,
    )


@contextmanager
def _monitor_for(executor: Executor | None, given: Monitor) -> Iterator[Monitor]:
    """A worker that is forked from a user of gRPC cannot embed a monitor, so such workers share one in this process."""
    # The standard pool has no public way to tell how it starts its workers.
    context = getattr(executor, "_mp_context", None)
    if given is None and context is not None and context.get_start_method() == "fork":
        with EmbeddedMonitor() as shared:
            yield shared.address
    else:
        yield given


def _run_point(
    make_sampler: Callable[..., Sampler], settings: dict[str, Any], seed: int, stem: str, point: Point
) -> Finished:
    sampler = make_sampler(**point.parameters)
    if not isinstance(sampler, Sampler):
        raise InvalidInputError(f"the function returned a {type(sampler).__name__}; it must return a Sampler")
    description, name = sampler.description, printable(f"{stem}-{point}").strip()
    if len(name) > _LONGEST_RUN_NAME:
        name = f"{name[:_LONGEST_RUN_NAME]}-{point.digest[:8]}"
    # Always a new run: one that a killed worker left would go on in other batches, and so end in another row.
    # But shots that were paid for are not bought again.
    if_exists = "resume" if sampler.is_paid else "new"
    with _warnings_left_to_the_row(name):
        result = run_sampler(
            sampler,
            seed=point.seed(seed),
            name=name,
            if_exists=if_exists,
            progress=False,
            keep_record=False,
            **settings,
        )
    status = result.status
    # Neither end follows from the seed and the point, so neither is kept. Ctrl-C can reach an executor's workers.
    if status.reason == Reason.CANCELLED:
        raise MonitorError("its run was cancelled on the monitor")
    if not status.should_stop and (result.config.kind == "chain" or status.advice is not None):
        raise MonitorError("its run was interrupted before a verdict")
    return Finished(point.key, description, status)


@contextmanager
def _warnings_left_to_the_row(name: str) -> Iterator[None]:
    """A client logs each of a run's warnings, those that later pass too. An outage is still logged."""

    def is_of_something_else(record: logging.LogRecord) -> bool:
        return not (str(record.msg).startswith("warning: %s:") and f"(run {name!r}"[:-1] in record.getMessage())

    log = logging.getLogger("monitor_service.client")
    log.addFilter(is_of_something_else)
    try:
        yield
    finally:
        log.removeFilter(is_of_something_else)


class _Tally:
    """The points that have ended, which it saves and shows as they come."""

    def __init__(
        self,
        points: list[Point],
        layout: RowLayout,
        seed: int,
        folder: SweepFolder | None,
        progress: bool | Callable[[Row], None],
    ) -> None:
        self._points, self._layout, self._seed, self._folder = points, layout, seed, folder
        self._bar = TaskProgress() if progress is True else None
        self._on_row = progress if callable(progress) else None
        self._failures: dict[Point, str] = {}
        self._errors_seen: set[str] = set()
        self.finished = {point: found for point in points if folder and (found := folder.load(point))}
        self._reasons = Counter(str(each.verdict.reason) for each in self.finished.values())

    def missing(self) -> list[Point]:
        return [point for point in self._points if point not in self.finished]

    def add(self, point: Point, outcome: Finished | Failure) -> None:
        if point in self.finished:
            return
        if isinstance(outcome, Failure):
            self._failures[point] = outcome.error
            if outcome.error not in self._errors_seen:
                _log.warning("warning: the point %s failed: %s", point, printable(outcome.error))
                for line in () if self._errors_seen else outcome.traceback.splitlines():
                    _log.info("%s", line)
                self._errors_seen.add(outcome.error)
        else:
            if self._folder is not None:
                self._folder.save(point, outcome)
            self.finished[point] = outcome
        row = self.row(point)
        self._reasons[row["reason"]] += 1
        self.show(f"{point}: {row['reason']}")
        if self._on_row is not None:
            self._on_row(row)

    def row(self, point: Point) -> Row:
        seed = point.seed(self._seed)
        if point in self.finished:
            return self._layout.of_status(point.parameters, seed, self.finished[point].status)
        error = self._failures.get(point)
        return self._layout.without_status(point.parameters, seed, INTERRUPTED if error is None else FAILED, error)

    def show(self, finished: str | None = None) -> None:
        if self._bar is not None:
            done, total = self._reasons.total(), len(self._points)
            reasons = "".join(f", {count:,} {reason}" for reason, count in sorted(self._reasons.items()))
            self._bar.show(done / total, f"{done:,}/{total:,} points{reasons}", finished)


def _check_function(make_sampler: Any, points: list[Point]) -> None:
    if not callable(make_sampler):
        raise InvalidInputError(
            f"a sweep needs a function that makes each point's sampler, and was given a {type(make_sampler).__name__}",
            field="make_sampler",
        )
    signature = inspect.signature(make_sampler)
    for point in {tuple(point.parameters): point for point in points}.values():
        try:
            signature.bind(**point.parameters)
        except TypeError as error:
            raise InvalidInputError(f"the function cannot take the point {point}: {error}", field="points") from None


def _check_settings(settings: Mapping[str, Any], seed: object, executor: object) -> None:
    """Refuse what would fail at every point, as far as that can be told without a sampler."""
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InvalidInputError(f"seed is {seed!r}; it must be a whole number from 0", field="seed")
    known = {*inspect.signature(run_sampler).parameters, *RunConfig.model_fields} - {"sampler", "settings"}
    for name in settings:
        if name in _REFUSED or name not in known:
            unknown = f"{name} is neither an argument of run_sampler nor a field of RunConfig"
            raise InvalidInputError(_REFUSED.get(name, unknown), field=name)
    if not isinstance(settings.get("config"), RunConfig | None):
        raise InvalidInputError("config must be a RunConfig, as read_config gives", field="config")
    if (goal := settings.get("goal")) not in (None, *GOALS):
        raise InvalidInputError(f"goal is {goal!r:.40}; it must be one of {', '.join(GOALS)}", field="goal")
    if isinstance(settings.get("monitor"), MonitorClient) and not isinstance(executor, ThreadPoolExecutor):
        raise InvalidInputError("a client cannot go to a worker process; give the monitor's address", field="monitor")
