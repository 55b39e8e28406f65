"""`run_sampler`: one call from a `Sampler` to a verdict.

It plans the run (`planning`), reaches a monitor (`session`), opens or resumes the run, and hands the loop to `driver`.
"""

import logging
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from monitor_service import (
    ContradictionError,
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    MonitorError,
    Progress,
    Run,
    RunConfig,
    Status,
    UnavailableError,
    UnknownRunError,
)
from monitor_service.model.config import settings_in_use
from monitor_service.model.goals import goal_named
from sampler_adapters.driver import drive, follow_advice
from sampler_adapters.keeping import Keeper, made_up_name
from sampler_adapters.planning import SELF_DESCRIPTION, Plan, plan, settings_for_any_sites
from sampler_adapters.sampler import Sampler
from sampler_adapters.session import Monitor, RunResult, connected, result_of, source_name

_log = logging.getLogger(__name__)


def run_sampler(
    sampler: Sampler,
    config: RunConfig | None = None,
    *,
    seed: int | None = None,
    start: Any = None,
    observables: Mapping[str, Any] | None = None,
    monitor: Monitor = None,
    name: str | None = None,
    if_exists: Any = "resume",
    store: str | Path | None = None,
    http: str | None = None,
    patience: float = 60.0,
    progress: bool | Callable[[Status], None] = True,
    keep_record: bool = True,
    **settings: Any,
) -> RunResult:
    """Run a sampler until the monitor says stop, a budget ends, or Ctrl-C is pressed.

    It also returns, with the reason `collecting` and no advice, if the monitor finds that nothing more would help.
    An error that ends a run on the embedded monitor has the result so far as its `run_result`. On a device the record
    and the job that is out are kept on disk, and the same call goes on with them.

    Args:
        sampler: What to run.
        config: Saved settings, as from `calibrate`. The sampler adds its own target.
        seed: Fixes the record. By default it is drawn, or is the resumed run's seed. A sampler that finds
            another feeding its ensemble with the same seed draws a new one.
        start: The one starting state, as `Sampler.start` takes it. By default it is the sampler's own.
        observables: Operators to measure at the end of shots, by name: each as `as_hamiltonian` takes it, or as text
            such as "0.5 Z0 + 0.5 Z1". They imply an ensemble. Their means are in `status.observables`.
        monitor: An address or a client. By default a monitor is embedded for the length of the call.
        name: The run to create or resume. By default a name is made up.
        if_exists: If that name is taken: "resume", "fail" or "new".
        store: A SQLite file in which the embedded monitor keeps the run, so that it can be resumed.
        http: HOST:PORT, where the embedded monitor serves its page and its metrics.
        patience: Seconds to wait for a monitor that is away.
        progress: Whether to show a progress bar, or a function to call with each status.
        keep_record: Whether the result holds the record, which `plot` needs.
        settings: Fields of `RunConfig`, such as `goal` and `max_steps`, which override `config`. Here `starts` lists
            what `start` takes, or maps names to that. A goal other than `balance` implies an ensemble from a hot and
            a cold start.

    Returns:
        The verdict, with the record.

    >>> from sampler_adapters import Simulator
    >>> sampler = Simulator({"ZZ": -1, "XI": -0.5, "IX": -0.5}, beta=1)
    >>> run_sampler(sampler, tolerance=0.1, seed=1, progress=False).status.converged
    True
    """
    sampler.check_size()
    saved = config

    def make_plan(sampler: Sampler, **more: Any) -> Plan:
        return plan(sampler, saved, start, observables=observables, **settings | more)

    planned = make_plan(sampler)
    sampler.check(planned.config)
    sampler.check_jobs(planned.config, planned.starts or [planned.start], planned.observables)
    announce_floor(sampler, planned.config)
    called_with = settings_for_any_sites(planned.config)
    keeper = Keeper(sampler, called_with, monitor=monitor, store=store, name=name, seed=seed, if_exists=if_exists)
    name, seed = keeper.name, keeper.seed
    with keeper, connected(monitor, keeper.store, http, patience) as client, _telling_of_compiling(progress is True):
        if (earlier := _as_begun(sampler, client, name if if_exists == "resume" else None)) is not sampler:
            sampler, planned = earlier, make_plan(earlier)
            sampler.check_jobs(planned.config, planned.starts or [planned.start], planned.observables)
        if settings_in_use(planned.config, SELF_DESCRIPTION):
            resumed = name if if_exists == "resume" else None
            if not _takes_defaults(
                client, resumed, has_observables=isinstance(observables, Mapping) and bool(observables)
            ):
                planned = make_plan(sampler, with_defaults=False)
        config, first = planned.config, planned.start
        if seed is None:
            seed = _seed_of(client, name if if_exists == "resume" else None)
        # Made first, so that a sampler that refuses its settings leaves no run behind.
        source = sampler.chain(seed, first) if config.kind == "chain" else planned.shots(sampler)
        name = made_up_name(sampler) if name is None else name
        on_status = Progress(config, warnings=False) if progress is True else progress or None
        while True:
            run = _open(client, name, config, {"sampler": sampler.describe(first)} | sampler._tags, seed, if_exists)
            try:
                run = keeper.caught_up(sampler, client, run, seed)
                with run, keeper.noting(run, seed):
                    if isinstance(source, Iterator):
                        _drive(source, run, on_status)
                    else:
                        limits = {"least_shots": sampler.least_shots, "most_steps": sampler.most_steps}
                        shots = keeper.unless_interrupted(follow_advice(source, run, seed=seed, **limits))
                        _drive(shots if monitor is None else _while_sole_user(seed, shots, client, run), run, on_status)
                return keeper.completed(result_of(client, run, keep_record=keep_record, seed=seed))
            except ContradictionError:
                if config.kind == "chain":
                    raise
                name, if_exists = run.info.name, "resume"
                taken, seed = seed, secrets.randbits(32)
                _log.warning(
                    "Another sampler feeds this run with seed %d, or has, so this one goes on with %d.", taken, seed
                )
            except Exception as error:
                # An embedded monitor ends with this call, so the error takes the run with it.
                if monitor is None:
                    with suppress(MonitorError):
                        so_far = result_of(client, run, keep_record=keep_record, seed=seed)
                        vars(error)["run_result"] = keeper.completed(so_far)
                raise


@contextmanager
def _telling_of_compiling(is_wanted: bool) -> Iterator[None]:
    """Show the simulator's notice that it is compiling beside the progress bar, unless logging shows it already."""
    log, handler = logging.getLogger("sampler_adapters.simulator.compiling"), logging.StreamHandler()
    if not is_wanted or log.isEnabledFor(logging.INFO):
        yield
        return
    level, propagates = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagates


def announce_floor(sampler: Sampler, config: RunConfig) -> None:
    _log.info("Floor: %s", sampler.floor_phrase)
    floor = sampler.floor
    if (
        floor is not None
        and goal_named(config.goal).tests_balance
        and config.rule == "ellipsoid"
        and config.tolerance <= floor.distance
    ):
        _log.warning(
            "warning: the tolerance, %g, is below this sampler's floor, %.2g, so the run cannot converge; raise it, or "
            "make the sampler more exact",
            config.tolerance,
            floor.distance,
        )


def _takes_defaults(client: MonitorClient, resumed: str | None, *, has_observables: bool) -> bool:
    """Whether the run can have what `plan` adds unasked. A monitor of an older release cannot, nor a run begun so."""
    if not client._has_observables():
        if has_observables:
            raise InvalidInputError(
                "the monitor is of an older release, which takes no observables; upgrade it, or leave them out",
                field="observables",
            )
        _log.warning(
            "warning: the monitor is of an older release, so this run lacks the overlap with the cold start and the "
            "check of conserved quantities; upgrade the monitor to have them"
        )
        return False
    with suppress(UnknownRunError):
        if resumed is not None and not settings_in_use(client.get_run(resumed).config, SELF_DESCRIPTION):
            if has_observables:
                raise InvalidInputError(
                    f"run {resumed!r} was begun without observables; leave them out, or use another name",
                    field="observables",
                )
            return False
    return True


def _seed_of(client: MonitorClient, name: str | None) -> int:
    with suppress(UnknownRunError):
        if name is not None:
            if (seed := client.get_run(name).tags.get("seed", "")).isdecimal():
                return int(seed)
            _log.warning("Run %r has no seed on record, so a new one is drawn.", name)
    return secrets.randbits(32)


def _as_begun(sampler: Sampler, client: MonitorClient, name: str | None) -> Sampler:
    """The sampler with the choices that held when this run was begun, if there is such a run."""
    with suppress(UnknownRunError):
        if name is not None:
            return sampler.resuming(client.get_run(name))
    return sampler


def _open(
    client: MonitorClient, name: str, config: RunConfig, identity: dict[str, str], seed: int, if_exists: Any
) -> Run:
    """Create the run, or resume it if the same sampler made it, in which case a chain's seed replays its record.

    An ensemble takes any number of samplers, each a source named for its seed. Its tag has the first one's seed.
    """
    tags = identity | {"seed": str(seed)}
    if config.kind == "ensemble":
        run = client.open_run(name, config, tags=tags, source=source_name(seed), if_exists=if_exists)
        must_match = identity
    else:
        run = client.open_run(name, config, tags=tags, from_start=True, if_exists=if_exists)
        must_match = tags
    for key, value in must_match.items():
        if (held := run.info.tags.get(key, value)) != value:
            run.close()
            raise InvalidInputError(f"run {name!r} was made with the {key} {held!r}, not {value!r}; use another name")
    if "noise" in identity and "noise" not in run.info.tags and not run.should_stop:
        _log.warning("warning: run %r has no note of its noise model, so a change of it cannot be seen", name)
    return run


def _while_sole_user(seed: int, batches: Iterable[GroupBatch], client: MonitorClient, run: Run) -> Iterator[GroupBatch]:
    """Pass the batches on, and raise `ContradictionError` once another sampler has added groups with this seed.

    A sampler that joins a live ensemble takes the run's seed, just as one that resumes it does. The two would then
    make the same shots, which count once.
    """
    name, groups_of_others = run.info.name, (run.info.status.groups or 0) - run.next_index
    for batch in batches:
        with suppress(UnavailableError, UnknownRunError):
            status = client.get_run(name).status
            if not status.should_stop and status.groups != groups_of_others + run.next_index:
                with client.open_run(name, run.info.config, source=source_name(seed)) as stored:
                    if stored.next_index > run.next_index:
                        raise ContradictionError(f"another sampler feeds run {name!r} with seed {seed}")
        yield batch


def _drive(batches: Iterable[EventBatch | GroupBatch], run: Run, on_status: Callable[[Status], None] | None) -> None:
    _log.info("Run: %s", run.info.name)
    if run.status.events and not run.should_stop:
        _log.info("Resuming after %s events.", f"{run.status.events:,}")
    try:
        drive(batches, run, on_status)
    except KeyboardInterrupt:
        _log.warning("Interrupted; sending the last events.")
