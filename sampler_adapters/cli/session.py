"""What every sampler command does around its source: reach a monitor, drive the run, and report."""

import secrets
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn

import numpy as np
import typer

from monitor_service import (
    Credentials,
    EmbeddedMonitor,
    EventBatch,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    Run,
    RunConfig,
    Status,
    UnknownRunError,
)
from monitor_service.cli import Json, Progress, RuleSettings, describe, finish, print_json, print_report, status_json
from sampler_adapters.driver import drive, follow_advice
from sampler_adapters.physics.floor import Floor

Seed = Annotated[
    int | None, typer.Option(min=0, help="Fixes the record. By default it is drawn, or is that of the run resumed.")
]


def _option(text: str, *names: str, **extra: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Monitor", show_default=False, **extra)


def sampler_config(settings: RuleSettings, **known: Any) -> RunConfig:
    """The user's rule with what the sampler knows of itself. A target that the user gives outright comes first."""
    fields = known | settings
    if fields.get("kind") == "ensemble" and "base_depth" not in fields:
        raise InvalidInputError("--ensemble needs --depth STEPS, the depth to start at", field="base_depth")
    if "center" in settings:
        fields |= {"beta": None, "sigma_e": None, "envelope_width": None}
        if fields.get("no_exchange_variance") is None:
            fields |= {"rate": None, "rate_width": None}
    return RunConfig(**fields)


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """What a command runs.

    Attributes:
        name: The stem of a run's made-up name.
        description: Tells it from any other sampler, so that a run is resumed only by its own.
        chain: Makes the source of a chain from a seed.
        shots: Makes the function that `follow_advice` takes, with `least_shots` and `most_steps`.
        floor: None if the system is too large to compute it.
        noisy: Whether the backend adds noise that the floor leaves out.
        delta: The Lindblad time of a step, if it has one.
        gibbs_energy: For the summary.
    """

    name: str
    description: str
    chain: Callable[[int], Iterable[EventBatch]]
    shots: Callable[[], Callable[[int, int, np.random.Generator], GroupBatch]]
    floor: Floor | None
    noisy: bool = False
    least_shots: int = 100
    most_steps: int = 20_000_000
    delta: float | None = None
    gibbs_energy: float | None = None

    @property
    def floor_phrase(self) -> str:
        if self.floor is None:
            return "not computed for a system this large"
        phrase = f"distance {self.floor.distance:.2g}, stationary energy error {self.floor.energy_error:+.2g}"
        return phrase + (", before the backend's noise" if self.noisy else "")

    def announce_floor(self, config: RunConfig) -> None:
        say(f"Floor: {self.floor_phrase}")
        if self.floor is not None and config.rule == "ellipsoid" and config.tolerance <= self.floor.distance:
            say(
                f"warning: the tolerance, {config.tolerance:g}, is below this sampler's floor, "
                f"{self.floor.distance:.2g}, so the run cannot converge; raise it, or make the sampler more exact"
            )


@dataclass(frozen=True)
class Session:
    """The options for reaching a monitor."""

    monitor: Annotated[
        str | None,
        _option(
            "The monitor to feed. By default one is embedded.", metavar="HOST:PORT", envvar="GIBBS_MONITOR_ADDRESS"
        ),
    ] = None
    name: Annotated[str | None, _option("The run to create or resume. By default a name is made up.", "--run")] = None
    store: Annotated[Path | None, _option("A SQLite file in which the embedded monitor keeps the run.")] = None
    http: Annotated[str | None, _option("Where the embedded monitor serves /metrics.", metavar="HOST:PORT")] = None
    patience: Annotated[float, _option("Seconds to wait for a monitor that is away. By default, 60.")] = 60.0
    as_json: Json = False

    def run(self, sampler: Sampler, config: RunConfig, seed: int | None) -> NoReturn:
        """Drive a sampler to its stop, and report."""
        sampler.announce_floor(config)
        with self.connect() as client:
            seed = self.seed(client, seed)
            # Made first, so that a sampler that refuses its settings leaves no run behind.
            source = sampler.chain(seed) if config.kind == "chain" else sampler.shots()
            run = self.open_run(client, sampler.name, config, sampler.description, seed)
            if callable(source):
                source = follow_advice(
                    source, run, seed=seed, least_shots=sampler.least_shots, most_steps=sampler.most_steps
                )
            point = self.sample(source, run).checkpoint
        facts: dict[str, Any] = {"seed": seed, "floor": sampler.floor._asdict() if sampler.floor else None}
        rows = [("Floor", sampler.floor_phrase)]
        if sampler.delta is not None:
            facts["lindblad_time"] = elapsed = sampler.delta * point.step if point and point.step else None
            if elapsed is not None:
                rows.append(
                    (
                        "Lindblad time",
                        f"{elapsed:,.6g} at that {'depth' if config.kind == 'ensemble' else 'checkpoint'}",
                    )
                )
        if sampler.gibbs_energy is not None:
            facts["gibbs_energy"] = sampler.gibbs_energy
            rows.append(("Gibbs energy", f"{sampler.gibbs_energy:.6g} (exact; the monitor never sees it)"))
        self.report(run, f"{sampler.description}, seed {seed}", facts, rows)

    @contextmanager
    def connect(self) -> Iterator[MonitorClient]:
        if self.monitor is not None and (self.store is not None or self.http is not None):
            raise InvalidInputError("--store and --http are for the embedded monitor; leave them out with --monitor")
        # A batch scheduler ends a job with SIGTERM, which deserves the same flush as Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with ExitStack() as stack:
            address = self.monitor or stack.enter_context(EmbeddedMonitor(store=self.store, http=self.http)).address
            say(f"Monitor: {address}{'' if self.monitor else ' (embedded)'}")
            yield stack.enter_context(
                MonitorClient(address, patience=self.patience, credentials=None if self.monitor else Credentials())
            )

    def open_run(self, client: MonitorClient, stem: str, config: RunConfig, sampler: str, seed: int) -> Run:
        """Create the run, or resume it if the same sampler made it, in which case a chain's seed replays its record.

        An ensemble takes any number of samplers, each a source named for its seed.
        """
        name = f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}" if self.name is None else self.name
        if config.kind == "ensemble":
            tags = {"sampler": sampler}
            run = client.open_run(name, config, tags=tags, source=f"seed-{seed}")
        else:
            tags = {"sampler": sampler, "seed": str(seed)}
            run = client.open_run(name, config, tags=tags, from_start=True)
        for key, value in tags.items():
            if (held := run.info.tags.get(key, value)) != value:
                raise InvalidInputError(
                    f"run {name!r} was made with the {key} {held!r}, not {value!r}; use another name"
                )
        return run

    def seed(self, client: MonitorClient, given: int | None) -> int:
        if given is not None:
            return given
        with suppress(UnknownRunError):
            if self.name is not None and (seed := client.get_run(self.name).tags.get("seed", "")).isdecimal():
                return int(seed)
        return secrets.randbits(32)

    def sample(self, source: Iterable[EventBatch | GroupBatch], run: Run) -> Status:
        """Drive the run to its stop, or to Ctrl-C, and see that all its events are stored."""
        say(f"Run: {run.info.name}")
        if run.status.events and not run.should_stop:
            say(f"Resuming after {run.status.events:,} events.")
        with run:
            try:
                drive(source, run, Progress(run.info.config))
            except KeyboardInterrupt:
                say("Interrupted; sending the last events.")
        return run.status

    def report(self, run: Run, sampler: str, facts: Mapping[str, Any], rows: list[tuple[str, str]]) -> NoReturn:
        """Print the outcome with what the sampler adds to it: `facts` for JSON, `rows` for people."""
        status = run.status
        if self.as_json:
            print_json(status_json(status) | {"name": run.info.name, **facts})
        else:
            say("")
            print_report([("Sampler", sampler), *describe(status, run.info.config), *rows], status, run.info.config)
        finish(status)


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
