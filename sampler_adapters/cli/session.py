"""What every sampler command does around its source: reach a monitor, drive the run, and report."""

import secrets
import signal
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn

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
from monitor_service.cli import (
    Json,
    Progress,
    describe,
    finish,
    option_panel,
    print_json,
    print_report,
    say,
    status_json,
)
from sampler_adapters.cli.sampler import Sampler
from sampler_adapters.driver import drive, follow_advice

_option = option_panel("Monitor")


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
    if_exists: Annotated[
        str, _option("If the name is taken: resume that run, the default, fail, or start a new one.")
    ] = "resume"
    store: Annotated[Path | None, _option("A SQLite file in which the embedded monitor keeps the run.")] = None
    http: Annotated[
        str | None, _option("Where the embedded monitor serves its page and /metrics.", metavar="HOST:PORT")
    ] = None
    patience: Annotated[float, _option("Seconds to wait for a monitor that is away. By default, 60.")] = 60.0
    as_json: Json = False

    def run(self, sampler: Sampler, config: RunConfig, seed: int | None) -> NoReturn:
        """Drive a sampler to its stop, and report."""
        sampler.announce_floor(config)
        with self.connect() as client:
            seed = self._seed(client, seed)
            # Made first, so that a sampler that refuses its settings leaves no run behind.
            source = sampler.chain(seed) if config.kind == "chain" else sampler.shots()
            run = self._open_run(client, sampler, config, seed)
            batches: Iterable[EventBatch | GroupBatch]
            if callable(source):
                batches = follow_advice(
                    source, run, seed=seed, least_shots=sampler.least_shots, most_steps=sampler.most_steps
                )
            else:
                batches = source
            point = self._sample(batches, run).checkpoint
        facts, rows = sampler.summary(config, point.step if point else None)
        self.report(run, f"{sampler.description}, seed {seed}", {"seed": seed} | facts, rows)

    def dry_run(self, sampler: Sampler, config: RunConfig, circuits: Iterable[Mapping[str, int]] = ()) -> NoReturn:
        """Show the floor, and run nothing. `circuits` gives the size of each circuit that a run would submit."""
        sampler.announce_floor(config)
        sizes = list(circuits)
        if self.as_json:
            print_json({"floor": sampler.floor_json, "circuits": sizes})
        raise typer.Exit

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

    def _open_run(self, client: MonitorClient, sampler: Sampler, config: RunConfig, seed: int) -> Run:
        """Create the run, or resume it if the same sampler made it, in which case a chain's seed replays its record.

        An ensemble takes any number of samplers, each a source named for its seed.
        """
        name = self.name
        if_exists: Any = self.if_exists
        if name is None:
            name = f"{sampler.name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        if config.kind == "ensemble":
            tags = {"sampler": sampler.description}
            run = client.open_run(name, config, tags=tags, source=f"seed-{seed}", if_exists=if_exists)
        else:
            tags = {"sampler": sampler.description, "seed": str(seed)}
            run = client.open_run(name, config, tags=tags, from_start=True, if_exists=if_exists)
        for key, value in tags.items():
            if (held := run.info.tags.get(key, value)) != value:
                raise InvalidInputError(
                    f"run {name!r} was made with the {key} {held!r}, not {value!r}; use another name"
                )
        return run

    def _seed(self, client: MonitorClient, given: int | None) -> int:
        if given is not None:
            return given
        with suppress(UnknownRunError):
            if (
                self.name is not None
                and self.if_exists == "resume"
                and (seed := client.get_run(self.name).tags.get("seed", "")).isdecimal()
            ):
                return int(seed)
        return secrets.randbits(32)

    def _sample(self, source: Iterable[EventBatch | GroupBatch], run: Run) -> Status:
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
            print_json(status_json(status) | {"name": run.info.name, "inherited_stop": run.inherited_stop, **facts})
        else:
            say("")
            if run.inherited_stop:
                rows = [
                    *rows,
                    ("Inherited stop", "the run had stopped before this command; --if-exists new starts afresh"),
                ]
            print_report([("Sampler", sampler), *describe(status, run.info.config), *rows], status, run.info.config)
        finish(status)
